import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import stacproc
from stacproc import InputError
from stacproc.grid import Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.jobs.resume import begin
from stacproc.jobs.worker import execute, execute_message
from stacproc.methods.base import Settings
from stacproc.products.store import Store
from tests.support.stac_schemas import checksums

TILES, YEARS = ["N52E010", "N52E011"], [2019, 2020]


def maps(out):
    """When each item and asset was written."""
    paths = (*out.glob("agb*/*/*"), *out.glob("data/*/*/*"))
    return {path.relative_to(out).as_posix(): path.stat().st_mtime_ns for path in paths}


def queued(profile, out, overwrite=False, tile=TILES[0], year=2020):
    """The job of a run that has only begun."""
    settings = Settings(load_profile(profile))
    (job,) = begin(Store(out), settings, [Tile.parse(tile)], [year], overwrite).jobs
    return job


def test_a_second_run_skips_what_is_published(quick, out):
    before = maps(out)
    patient = quick("patient", l_band={"access": {"timeout": 300}})  # it decides no pixel
    assert stacproc.run(patient, tile=TILES, year=YEARS, out=out).skipped == 4
    assert maps(out) == before


def test_only_what_is_missing_is_made_again(profile, clean, out):
    (out / "agb/N52E010/N52E010_2019.json").unlink()
    (out / "agb-change/N52E011/N52E011_2019_2020.json").unlink()
    pending = [(row.tile, row.year) for row in stacproc.status(out).pending]
    assert pending == [("N52E010", 2019), ("N52E011", 2020)]
    before = maps(out)
    stacproc.run(profile, tile=TILES, year=YEARS, out=out, workers=1)
    written = {
        path.split("/")[-1][:17] for path, when in maps(out).items() if before.get(path) != when
    }
    assert {name for name in written if name.startswith("N52E011")} == {"N52E011_2019_2020"}
    assert not any(name.startswith("N52E010_2020") for name in written)
    assert checksums(out) == checksums(clean)


def test_an_item_that_lost_a_file_is_made_again(profile, clean, out):
    for lost in ("N52E010/2020/*_agb.*", "N52E011/2019_2020/*_change_qf.*"):
        next(out.glob(f"data/{lost}")).unlink()
    assert stacproc.run(profile, tile=TILES, year=YEARS, out=out, workers=1).skipped == 3
    assert checksums(out) == checksums(clean)


def test_a_run_warns_of_queued_jobs_with_other_settings(profile, other_profile, tmp_path):
    queued(other_profile, tmp_path)
    result = stacproc.run(profile, tile="N55E003", year=2020, out=tmp_path)
    assert "other settings has not finished N52E010_2020" in result.warnings[-1]


def test_a_later_year_brings_its_changes(profile, out):
    result = stacproc.run(profile, tile=TILES[0], year=2021, out=out)
    assert result.changes == ("N52E010_2019_2021", "N52E010_2020_2021")
    assert len(checksums(out)) == 9


@pytest.mark.parametrize("tile", ["N52E010", "N53E010"])
def test_other_settings_are_refused_by_name(other_profile, out, tile):
    before = maps(out), stacproc.status(out)
    with pytest.raises(InputError, match=r"forest.max_agb was unset, now 150.*--overwrite"):
        stacproc.run(other_profile, tile=tile, year=2020, out=out)
    assert (maps(out), stacproc.status(out)) == before


def test_overwriting_a_year_renews_its_changes_and_says_what_is_mixed(other_profile, clean, out):
    result = stacproc.run(other_profile, tile=TILES[0], year=2020, out=out, overwrite=True)
    before, now = checksums(clean), checksums(out)
    assert {id for id in now if now[id] != before[id]} == {"N52E010_2020", "N52E010_2019_2020"}
    assert now["N52E010_2019_2020"]["agb"] == now["N52E010_2020"]["agb"]
    assert len(maps(out)) == len(maps(clean))  # the replaced files are gone
    assert "also holds maps of other settings" in result.warnings[0]
    assert any(
        "N52E010_2019_2020: The maps were made with different settings" in line
        for line in result.warnings
    )
    with pytest.raises(InputError, match="N52E011_2020, made with other settings"):
        stacproc.run(other_profile, tile=TILES, year=2020, out=out)


def test_an_overwrite_that_finds_no_radar_keeps_the_map_and_fails(quick, out):
    hidden = [f"N{north}E0{west}_2020" for north in (52, 53) for west in (10, 11)]
    without, before = quick("without", l_band={"exclude": hidden}), checksums(out)
    (failed,) = stacproc.run(without, tile=TILES[0], year=2020, out=out, overwrite=True).failed
    assert "finished map is kept" in failed.cause and checksums(out) == before
    (out / "agb/N52E010/N52E010_2020.json").unlink()  # as the message says, to withdraw it
    assert stacproc.run(without, tile=TILES[0], year=2020, out=out).empty
    assert [id for id in checksums(out) if id.startswith(TILES[0])] == ["N52E010_2019"]


def test_an_overwrite_that_never_ran_can_be_resumed_or_dropped(profile, other_profile, out):
    queued(other_profile, out, overwrite=True)
    assert [row.tile for row in stacproc.status(out).pending] == [TILES[0]]
    assert queued(other_profile, out).replace == (2020,)
    assert stacproc.run(profile, tile=TILES[0], year=2020, out=out).skipped == 1
    assert not stacproc.status(out).pending


def test_a_message_that_comes_twice_or_late_changes_nothing(profile, other_profile, out):
    late = queued(profile, out, overwrite=True).to_message()
    latest = queued(other_profile, out, overwrite=True).to_message()
    assert execute_message(latest).failure is None
    before = maps(out)
    assert [execute_message(message).failure for message in (latest, late)] == [None, None]
    assert maps(out) == before
    assert len(stacproc.status(out).done) == 4


def test_a_job_does_not_replace_what_a_rival_run_published_meanwhile(
    profile, other_profile, tmp_path
):
    first, second = queued(profile, tmp_path), queued(other_profile, tmp_path)
    execute(first)
    before = maps(tmp_path)
    assert "other settings" in execute(second).failure
    assert maps(tmp_path) == before


def test_two_runs_at_once_lose_nothing(profile, clean, tmp_path):
    def run(year):
        return stacproc.run(profile, tile=TILES, year=year, out=tmp_path, workers=1)

    with ThreadPoolExecutor(2) as pool:
        assert [len(result.done) for result in pool.map(run, YEARS)] == [2, 2]
    assert checksums(tmp_path) == checksums(clean)


def test_harmonised_years_belong_to_the_settings(profile, tmp_path):
    options = {"tile": TILES[0], "out": tmp_path, "harmonize": True}
    stacproc.run(profile, year=YEARS, **options)
    whole = checksums(tmp_path)
    with pytest.raises(InputError, match=r"harmonize was \[2019, 2020\], now \[2019, 2020, 2021\]"):
        stacproc.run(profile, year=[*YEARS, 2021], **options)
    (tmp_path / "agb/N52E010/N52E010_2019.json").unlink()
    stacproc.run(profile, year=YEARS, **options)
    assert checksums(tmp_path) == whole


def test_a_run_follows_one_from_a_clock_that_is_ahead(profile, other_profile, out):
    item = out / "agb/N52E010/N52E010_2020.json"
    document = json.loads(item.read_text())
    document["properties"]["stacproc:run"] = "29990101T000000.000000Z-abcdef"
    item.write_text(json.dumps(document))
    assert queued(other_profile, out, overwrite=True).run > "29990101T000000.000000Z-abcdef"
