"""The headline chart: the size of each corpus, ours beside the peers."""

from pathlib import Path

from tools import corpora
from tools.bench.packers import GZIP_IMAGE, PEERS, PROFILES, TAR_XZ, XZ_IMAGE, ZSTD_IMAGE
from tools.bench.results import Results
from tools.bench.rows import OURS

_OUR_COLOUR = "#1f6feb"
_PEER_COLOUR = "#afb8c1"
_LABELS = {
    GZIP_IMAGE: "SquashFS, default",
    ZSTD_IMAGE: "SquashFS, zstd",
    XZ_IMAGE: "SquashFS, xz",
    TAR_XZ: "tar | xz -9 (no random access)",
    **{profile: f"{OURS}, {profile}" for profile in PROFILES},
}


def draw(results: Results, path: Path) -> None:
    """Draw one panel for each measured corpus, in the format that the path's suffix names."""
    import matplotlib
    from matplotlib.figure import Figure

    names = [corpus for corpus in corpora.BUILDERS if results.packs.get(corpus)]
    packers = [name for name in (*PEERS, *PROFILES) if any(name in results.packs[corpus] for corpus in names)]
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for panel, corpus in zip(panels, names, strict=True):
        sizes = {packer: packed.size / 1e6 for packer, packed in results.packs[corpus].items()}
        colours = [_OUR_COLOUR if packer in PROFILES else _PEER_COLOUR for packer in sizes]
        bars = panel.barh([packers.index(name) for name in sizes], list(sizes.values()), 0.72, color=colours)
        panel.bar_label(bars, fmt="%.2f" if max(sizes.values()) < 20 else "%.1f", padding=3, fontsize=9)
        panel.set_title(f"{corpus}, {results.input_sizes[corpus] / 1e6:.0f} MB", loc="left", fontsize=11)
        panel.set_xlim(0, max(sizes.values()) * 1.3)
        panel.set_xticks([])
        panel.tick_params(left=False)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].set_yticks(range(len(packers)), [_LABELS.get(packer, packer) for packer in packers])
    panels[0].invert_yaxis()
    figure.suptitle("Size in MB: shorter is better", fontweight="bold")
    # No date and fixed ids: the same figures give the same file.
    with matplotlib.rc_context({"svg.hashsalt": OURS}):
        figure.savefig(path, facecolor="white", metadata={"Date": None})
