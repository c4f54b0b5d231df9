import pytest

from dtc.cluster.threads import serial_blas


@pytest.fixture(autouse=True)
def _one_thread():
    """As in a task. On a busy machine, BLAS threads that wait for each other slow small factorings a hundredfold."""
    with serial_blas():
        yield
