"""Station names come through a legacy code page as they were written, and the reader says which it took."""

import pytest

from kerbcast_tools.ingest.open import sources
from kerbcast_tools.ingest.side_files.route_file import read_routes


def table(names):
    return ["time,station,flow", *(f"2026-01-13 0{hour}:00,{name},{100 + hour}" for name in names for hour in range(6))]


def stations(rows):
    return {station for _, station, _, _ in rows}


@pytest.mark.parametrize(
    ("page", "zone", "names"),
    [
        ("cp1250", "Europe/Warsaw", {"Łódź północ", "Świętokrzyska"}),
        ("cp1250", "Europe/Prague", {"Plzeň"}),
        ("cp1254", "Europe/Istanbul", {"Beşiktaş", "Çığlı"}),  # noqa: RUF001
        ("cp1257", "Europe/Riga", {"Brīvības iela"}),
        ("cp1251", "Europe/Moscow", {"Мост"}),
        ("cp1253", "Europe/Athens", {"Πειραιώς"}),
        ("cp874", "Asia/Bangkok", {"สีลม"}),
        ("gbk", "Asia/Shanghai", {"人民路"}),
        ("cp932", "Asia/Tokyo", {"環状七号線"}),
        ("cp1252", "Europe/Berlin", {"NordÖst", "Straße ½"}),
        ("cp1252", "Europe/Moscow", {"Süd"}),
        ("koi8_r", "Europe/Moscow", {"Ленинский проспект", "Садовое кольцо"}),
        ("cp1251", "UTC", {"Ленинский проспект", "Садовое кольцо"}),
    ],
)
def test_names_are_read_as_written(ingest, page, zone, names):
    assert stations(ingest(table(names), zone=zone, encoding=page)[0]) == names


def test_the_encoding_is_said_and_the_user_s_word_goes_before_the_guess(ingest):
    assert "text with commas, cp1250" in ingest(table({"Plzeň"}), zone="Europe/Prague", encoding="cp1250")[1]
    rows, said = ingest(table({"Süd"}), "--encoding", "cp850", encoding="cp850")
    assert stations(rows) == {"Süd"} and "text with commas, cp850" in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_goes_before_the_user_s_word(ingest, encoding):
    assert stations(ingest(table({"Süd"}), "--encoding", "cp1251", encoding=encoding)[0]) == {"Süd"}


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_text_that_cannot_be_told_gets_a_question_with_its_answer(ingest, encoding):
    assert "--encoding" in ingest(table({"Süd"}), encoding=encoding, code=1)[1]
    assert stations(ingest(table({"Süd"}), "--encoding", encoding, encoding=encoding)[0]) == {"Süd"}


@pytest.mark.parametrize("page", ["cp932", "utf-8"])
def test_a_block_may_end_inside_a_character_and_the_first_may_be_plain_ascii(ingest, monkeypatch, page):
    for size in range(170, 200):
        monkeypatch.setattr(sources, "BLOCK_BYTES", size)
        rows, _ = ingest(table(["A", "環状七号線"]), zone="Asia/Tokyo", encoding=page)
        assert stations(rows) == {"A", "環状七号線"}


def test_a_route_s_name_is_read_in_the_code_page_of_its_stations_country(tmp_path):
    (path := tmp_path / "routes.csv").write_text("route,station,length_km\nPlzeň,A,1\n", "cp1250")
    assert [plan.name for plan in read_routes(path, print, "Europe/Prague")] == ["Plzeň"]
