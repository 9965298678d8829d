# Sourced by ./demo and ./test, from the root of the checkout. Sets up system packages and .venv.

missing=() services=()

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# need PACKAGE CHECK...: note a Debian package as missing unless the check succeeds.
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing+=("$package")
}

# need_server PACKAGE SERVICE CHECK...: likewise. The tests start their own, so the system's must not run.
need_server() {
    local package=$1 service=$2
    shift 2
    "$@" >/dev/null 2>&1 || { missing+=("$package") && services+=("$service"); }
}

has() { PATH=$PATH:/usr/sbin:/sbin command -v "$1"; }

has_library() { PATH=$PATH:/usr/sbin:/sbin ldconfig -p | grep -F "$1"; }

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.{11..19}}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            python=$candidate
            return
        fi
    done
    return 1
}

install_missing() {
    ((${#missing[@]})) || return 0
    local packages=("${missing[@]}") as_root=()
    missing=()
    has apt-get >/dev/null ||
        fail "install your system's packages for these Debian ones, then run this again: ${packages[*]}"
    if ((EUID)); then
        has sudo >/dev/null || fail "ask root to run: apt-get install ${packages[*]}"
        as_root=(sudo)
    fi
    echo "Installing ${packages[*]}"
    "${as_root[@]}" apt-get update -qq || true # one dead source need not stop us
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive bash -c "$(declare -f install_idle); install_idle" -- \
        <<<"${packages[*]}"$'\n'"${services[*]}" ||
        fail "could not install ${packages[*]}; install them by hand, then run this again"
    services=()
}

# As root. Reads a line of packages, and one of the services among them that are to start neither now nor at boot.
install_idle() {
    local packages services service policy=/usr/sbin/policy-rc.d status=0
    read -ra packages
    read -ra services
    if ((${#services[@]})) && [[ ! -e $policy ]]; then
        trap "rm -f $policy" EXIT
        printf '#!/bin/sh\nexit 101\n' >$policy && chmod +x $policy
    fi
    apt-get install -qq --no-install-recommends "${packages[@]}" || status=$?
    for service in "${services[@]}"; do
        /usr/sbin/update-rc.d "$service" disable
        systemctl disable --now "$service.service"
        systemctl disable --now "$service.socket"
    done >/dev/null 2>&1
    return $status
}

# MinIO from conda-forge, or else moto. That gets an environment of its own, since it pins another botocore.
set_up_s3_server() {
    local place=$PWD/.venv/s3-server
    [[ -x $place/bin/minio || -x $place/bin/moto_server ]] && return
    echo "Installing an S3 server into .venv"
    rm -rf "$place"
    has micromamba >/dev/null &&
        micromamba create --quiet --yes --prefix "$place" --override-channels -c conda-forge 'minio-server>=2025' &&
        return
    python -m venv --clear "$place"
    "$place/bin/python" -m pip install --quiet 'moto[s3]>=5.1.5' flask flask-cors
}

# set_up [EXTRAS]: install what `need` noted and what the build needs, then this checkout into .venv.
set_up() {
    local extras=${1:-} stamp
    [[ $(uname) == Linux ]] || fail "this runs on Linux only"
    if ! find_python && ! has python3 >/dev/null; then
        missing+=(python3)
        install_missing
    fi
    find_python || fail "install Python 3.11 or later, or name one with PYTHON=/path/to/python"
    need fuse3 has fusermount3
    need attr has getfattr
    need gcc has cc
    need libc6-dev test -e /usr/include/stdlib.h
    need python3-venv "$python" -c 'import ensurepip'
    need python3-dev "$python" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'
    install_missing

    .venv/bin/python -m pip --version >/dev/null 2>&1 || "$python" -m venv --clear .venv
    export PATH=$PWD/.venv/bin:$PATH
    stamp="$PWD $(cat pyproject.toml setup.py $(native_files '*.[ch]') | cksum)"
    if [[ $(cat ".venv/installed$extras" 2>/dev/null) != "$stamp" ]] || ! is_built; then
        echo "Installing squashfs-py into .venv, and building its C modules"
        rm -f $(native_files '*.so') # or one that fails to build would live on
        python -m pip install --quiet --editable ".$extras"
        is_built || fail "a C module did not build; \`.venv/bin/pip install -v -e .\` shows why"
        echo "$stamp" >".venv/installed$extras"
    fi
    # Where Python may not save byte code by itself, each command would compile these anew.
    python -m compileall -q codecs squashfs_py tools
}

native_files() { find codecs squashfs_py -name "$1" | sort; }

is_built() {
    local source
    for source in $(native_files '_*.c'); do
        [[ -e ${source%.c}.abi3.so ]] || return 1
    done
}
