"""nginx, serving one folder."""

from pathlib import Path

from .process import HOST, free_port, program, started, stop

_CONFIG = """
daemon off; master_process off; pid {folder}/pid; error_log stderr;
events {{}}
http {{
    access_log off; gzip on; gzip_types *;
    client_body_temp_path {folder}/t; proxy_temp_path {folder}/t; fastcgi_temp_path {folder}/t;
    uwsgi_temp_path {folder}/t; scgi_temp_path {folder}/t;
    server {{
        listen {host}:{port}; root {top};
        location /whole/ {{ alias {top}/; max_ranges 0; }}
        location /private/ {{ alias {top}/; auth_basic store; auth_basic_user_file {folder}/users; }}
        location /moved/ {{ absolute_redirect off; rewrite ^/moved(.*) $1 redirect; }}
    }}
}}
"""
USER, PASSWORD = "reader", "dummy-web-password"


class WebServer:
    """`top` shows again below /whole/ without ranges, below /private/ after a login, and below /moved/."""

    def __init__(self, folder: Path) -> None:
        self.port, self.top = free_port(), folder / "served"
        self.top.mkdir()
        (folder / "users").write_text(f"{USER}:{{PLAIN}}{PASSWORD}\n")
        (folder / "config").write_text(_CONFIG.format(folder=folder, top=self.top, host=HOST, port=self.port))
        self._server = started([program("nginx"), "-e", "stderr", "-c", folder / "config"], self.port, folder)

    def close(self) -> None:
        stop(self._server)
