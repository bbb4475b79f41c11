import httpx
import pytest

from tests.support.servers import free_port


@pytest.fixture
def serve():
    clients = []

    def serve(site, **web):
        site.configure(web={"listen": f"127.0.0.1:{free_port()}", **web})
        site.scan()
        site.daemon().says("serving")
        clients.append(
            httpx.Client(base_url=f"http://{site.settings['web']['listen']}", trust_env=False, timeout=60)
        )
        return clients[-1]

    yield serve
    for client in clients:
        client.close()
