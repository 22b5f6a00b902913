"""What differs on a real cluster: the nodes' clocks, and the limit on open files."""

import resource
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from stdask.parallel.mpi import _file_fault
from stdask.parallel.resources import raise_file_limit
from stdask.parallel.tls import tls_configuration


def test_a_job_s_key_is_new_and_valid_by_any_node_s_clock():
    first, second = (tls_configuration() for _ in range(2))
    assert first["distributed.comm.tls.worker.key"] != second["distributed.comm.tls.worker.key"]
    certificate = x509.load_pem_x509_certificate(first["distributed.comm.tls.ca-file"].encode())
    now, skew = datetime.now(UTC), timedelta(days=3650)
    assert certificate.not_valid_before_utc < now - skew
    assert certificate.not_valid_after_utc > now + skew


@pytest.mark.parametrize(
    ("soft", "hard", "most", "expected"),
    [
        (1024, 4096, 1 << 20, 4096),
        (1024, 1024, 1 << 20, 1024),
        (1024, resource.RLIM_INFINITY, 1 << 20, 1 << 20),
        (256, resource.RLIM_INFINITY, 10240, 10240),
        (1 << 22, 1 << 22, 1 << 22, 1 << 22),
    ],
)
def test_the_file_limit_rises_as_far_as_the_system_grants(monkeypatch, soft, hard, most, expected):
    def set_limits(_, wanted):
        if wanted[0] > most:
            raise ValueError("not allowed")
        limits[:] = wanted

    limits = [soft, hard]
    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", set_limits)
    assert raise_file_limit() == expected
    assert limits == [expected, hard]


def test_too_few_files_for_the_ranks_are_refused_with_the_remedy():
    assert "fewer tasks with more threads" in _file_fault(1024, ranks=600)
    assert _file_fault(4096, ranks=600) is None
