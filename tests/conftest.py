import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Test files run side by side, and BLAS threads that wait for a busy core take ten times as long."""
    with threadpool_limits(1):
        yield
