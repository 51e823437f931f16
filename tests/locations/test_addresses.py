"""What an address means, and what may be shown of it."""

from pathlib import Path

import pytest

from tvpdist import InputError
from tvpdist.locations import DiskLocation, ObjectLocation, locate
from tvpdist.locations.credentials import holds_secret, public, scrubbed


@pytest.mark.parametrize(
    "spelled", ["memory://b/run", "memory://b/run/", "memory:/b/run", Path("memory://b/run")]
)
def test_an_address_survives_pathlib(spelled):
    place = locate(spelled)
    assert isinstance(place, ObjectLocation) and str(place) == "memory://b/run" and place.name == "run"


def test_paths_stay_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for spelled in ("run", f"file://{tmp_path}/run", Path(f"file://{tmp_path}/run")):
        assert locate(spelled) == DiskLocation(tmp_path / "run")
    assert locate("12:00/run") == DiskLocation(tmp_path / "12:00/run")


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ((Path("memory://b/run").absolute(),), "memory://b/run was joined to a folder"),
        (("nonsense://b",), "Protocol not known"),
        (("",), "expected a path"),
        (("memory://b", "key=1"), "must be a dict"),
    ],
)
def test_what_is_no_address_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        locate(*given)


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("sftp://ann:hunter2@host.invalid/run", "sftp://host.invalid/run"),
        ("s3://ID:hunter2/more+@bucket/run", "s3://bucket/run"),
        ("https://host.invalid/a.csv?Expires=1&Signature=hunter2", "https://host.invalid/a.csv"),
        ("zip://a.csv::ftp://ann:hunter2@host.invalid/a.zip", "zip://a.csv::ftp://host.invalid/a.zip"),
        ("abfs://container@account.invalid/run", None),
        ("https://host.invalid:8443/a@b.csv", None),
        ("what?x=1.csv", None),
    ],
)
def test_an_address_is_shown_without_its_secrets(address, shown):
    assert public(address) == (shown or address)
    assert "hunter2" not in scrubbed(f"could not reach {address}", address, {})


def test_secret_options_are_known_at_any_depth():
    options = {"anon": False, "profile": "work", "client_kwargs": {"aws_secret_access_key": "hunter2"}}
    assert holds_secret(options) and holds_secret({"endpoint_url": "https://ann:hunter2@host.invalid"})
    assert not holds_secret({"anon": True, "profile": "work", "endpoint_url": "http://127.0.0.1:9000"})
    assert scrubbed("work: hunter2 is wrong", "s3://bucket", options) == "work: *** is wrong"
