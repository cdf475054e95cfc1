"""Test how files are matched to sites."""

from pathlib import Path

import pytest

from cranpos import InputError
from cranpos.recordings.site_assignment import files_by_site, site_of


def touch(*names):
    for name in names:
        path = Path(name)
        path.parent.mkdir(exist_ok=True)
        path.touch()


def assigned(*arguments, **keywords):
    """Return the result of `files_by_site`, with its paths as text."""
    paths_by_site = files_by_site(*arguments, **keywords)
    return {site: [str(path) for path in paths] for site, paths in paths_by_site.items()}


@pytest.mark.parametrize(
    ("path", "other", "named"),
    [
        ("b.wav", "a", "b"),
        ("b.sigmf.gz", "sigmf", "b"),
        ("site10.wav", "site1", "site10"),
        ("SITE-01.cu8", "site10", "site 1"),
        ("20200813T065220Z_77500_PA0RDT_iq.wav", "77500", "pa0rdt"),
        ("2024-1-15_rx2.wav", "1", "2"),
        ("2024-01-15_10-01-00_2.wav", "1", "2"),
        ("1.5MHz_2.wav", "1", "2"),
        ("north_gate.wav", "North", "North Gate"),
        ("north_2.wav", "North Gate", "North"),
        ("zurich.cranpos", "Bern", "Zürich"),
        ("churchill_mill.wav", "Hill", "Mill"),
        ("hilltop.wav", "Mill", "Hill"),
        ("hill/capture.wav", "a", "Hill"),
        ("mill/hill.wav", "Mill", "Hill"),
        ("A.wav", "a", "A"),
    ],
)
def test_a_file_belongs_to_the_site_that_it_names(path, other, named):
    assert site_of(path, [other, named]) == 1
    assert site_of(path, [named, other]) == 0


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("a_b.wav", "'a' or 'b'"),
        ("data.wav", "no site's"),
        ("site10.wav", "no site's"),
        ("2024-01-01.wav", "no site's"),
    ],
)
def test_an_ambiguous_or_unmatched_file_is_refused_by_name(path, cause):
    with pytest.raises(InputError, match=f"{path} .*{cause}"):
        site_of(Path("set", path), ["a", "b", "site1", "1"])


def test_a_folder_gives_each_recording_once():
    touch(
        "x/sites.csv",
        "x/a.sigmf-meta",
        "x/a.sigmf-data",
        "x/._a.wav",
        "x/b.WAV",
        "x/c/1.wav",
        "x/c/2.wav",
    )
    touch("x/reference/a.wav", "x/d.cs8")
    Path("x/d.sigmf-meta").write_text('{"global": {"core:dataset": "d.cs8"}}')
    wanted = {
        0: ["x/a.sigmf-meta"],
        1: ["x/b.WAV"],
        2: ["x/c/1.wav", "x/c/2.wav"],
        3: ["x/d.sigmf-meta"],
    }
    assert assigned(["x"], "abcd") == wanted
    assert assigned(["x/a.sigmf-data", "x/a.sigmf-meta", Path("x")], "abcd") == wanted


def test_a_site_can_be_stated():
    touch("a.wav", "b=1.wav", "a.cranpos")
    names = ["a", "b", "c"]
    assert assigned(["a.wav", "C=a.wav", "b=1.wav"], names) == {1: ["b=1.wav"], 2: ["a.wav"]}
    assert assigned({"c": Path("a.wav")}, names) == {2: ["a.wav"]}
    assert assigned(["a.wav", "a.cranpos"], names, read_site_name=lambda path: "b") == {
        0: ["a.wav"],
        1: ["a.cranpos"],
    }


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ([], "no recordings"),
        (["empty"], "empty holds no recordings"),
        (["hill=b.wav"], "cannot read b.wav"),
        (["hil=a.wav"], "Did you mean 'hill'"),
        (["hill=a.wav", "mill=a.wav"], "both"),
        (["hill=a.cranpos"], "encoded for site 'mill'"),
    ],
)
def test_a_wrong_list_of_files_is_refused(files, cause):
    touch("a.wav", "a.cranpos", "empty/sites.csv")
    with pytest.raises(InputError, match=cause):
        files_by_site(files, ["hill", "mill"], read_site_name=lambda path: "mill")
