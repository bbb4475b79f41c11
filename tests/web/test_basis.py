"""The page says what a verdict rests on."""

import httpx

from tests.support.servers import free_port
from tests.support.site import lsm


def test_the_page_tells_the_structure_from_every_byte(site):
    address = f"127.0.0.1:{free_port()}"
    site.configure(web={"listen": address}, scrub={"enabled": False})
    lsm(site.root / "a.lsm")
    site.scan()
    site.daemon().says("serving")

    def said():
        id = site.value("SELECT id FROM experiments")
        page = httpx.get(f"http://{address}/experiments/{id}", trust_env=False, timeout=60).text
        return [words for words in ("Only the structure", "Every byte") if words in page]

    assert said() == ["Only the structure"]
    site.run("scrub")
    assert said() == ["Every byte"]
