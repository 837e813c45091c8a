"""Series from files. The layouts imitate publishers' exports; the figures are made up."""

import pytest

import bidtree
from bidtree.topology.datafiles import decoding, file_cache, splitting

from support import trees
from support.input_files import (
    EXCELS,
    hourly,
    read,
    refusal,
    saved_by_excel,
    tree_with,
    warnings_of,
    written,
)
from support.paths import EXAMPLES

# Each gives 1.5 kW, then 2.25 kW, from midnight in Berlin on 15 January 2024.
LOADS = {
    "plain": "time,kw\n2024-01-15 00:00,1.5\n2024-01-15 01:00,2.25",
    "no header": "2024-01-15T00:00,1.5\n2024-01-15T01:00,2.25\n",
    "tabs, newest first": "t\tP (W)\r\n2024-01-15 01:00\t2250\r\n2024-01-15 00:00\t1500\r\n",
    "pipes, old mac": "t|kw\r15-Jan-2024 00:00|1.5\r15-Jan-2024 01:00|2.25\r",
    "spaces": "time   load\n2024-01-15 00:00   1.5\n2024-01-15 01:00  2.25\n",
    "spaces, decimal comma": "time load\n2024-01-15 00:00 1,5\n2024-01-15 01:00 2,25\n",
    "declared separator": "sep=;\nZeit;Last\n15.01.24 0:00;1,5\n15.01.24 1:00;2,25\n",
    "quoted decimal comma": 't,kw\n15/01/2024 00:00,"1,5"\n15/01/2024 01:00,"2,25"\n',
    "thousands": "t;Leistung [W]\n15.01.2024 00:00;1.500,0\n15.01.2024 01:00;2 250\n",
    "title, empty rows, footer": (
        "Meter report;;\nFrom;15.01.2024;\nMeter;4711;\n;;\nZeit;kW;\n\n15.01.2024 00:00;1,5;\n;;\n"
        "15.01.2024 01:00;2,25;\nSumme;3,75;\nCreated 16.01.2024\n"
    ),
    "row of units": "time,power\n,MW\n2024-01-15 00:00,1.5e-3\n2024-01-15 01:00,2.25E-03\n",
    "unit in the title": "All values in W\nt,x\n2024-01-15 00:00,1500\n2024-01-15 01:00,2250\n",
    "unit in the cells": "t,x\n2024-01-15 00:00,1500 W\n2024-01-15 01:00,2250 W\n",
    "unit in the name": "t,power_w\n2024-01-15 00:00,1500\n2024-01-15 01:00,2250\n",
    "unit after a number": hourly("t,meter_1_wh", 1500, 2250),
    "unit after a slash": hourly("Kalendertag,Verbrauch / Wh", 1500, 2250),
    "a letter that is no unit": "A 9 MW site\n" + hourly("t,House W", 1.5, 2.25),
    "ranges without spaces": "t,kw\n2024-01-15 00:00-01:00,1.5\n2024-01-15 01:00-02:00,2.25\n",
    "unit in two words": hourly("t,Usage (K Wh)", 1.5, 2.25),
    "full-width signs": hourly("t,P\uff08W\uff09", "\uff11500", 2250),
    "day count and clock": "Date,Time,kW\n45306,00:00,1.5\n45306,01:00,2.25\n",
    "clocks without a colon": "Date,Time,x\n2024-01-15,0000,1.5\n2024-01-15,0100,2.25\n",
    "clocks with a dot": "Dato;Tid;x\n15.01.2024;00.00;1,5\n15.01.2024;01.00;2,25\n",
    "a column's own unit": hourly("t,use,useUnit", "1500,Wh", "2250,Wh"),
    "row numbers": ",t,kw\n0,2024-01-15 00:00,1.5\n1,2024-01-15 01:00,2.25\n",
    "numeric header": "t,1001\n2024-01-15 00:00,1.5\n2024-01-15 01:00,2.25\n",
    "date and time": "Date,Time,kW\n1/15/2024,12:00 AM,1.5\n1/15/2024,1:00 AM,2.25\n",
    "month names": 'Start,kW\n"Jan 15, 2024 12:00 AM",1.5\n"Mon, 15 January 2024 1:00 am",2.25\n',
    "hours from 0": "date,hour,kw\n2024-01-15,0,1.5\n2024-01-15,1,2.25\n",
    "hour ending": "Date,Hour Ending,kW\n01/15/2024,1,1.5\n01/15/2024,2,2.25\n",
    "hour ranges": "Dato;Timer;kW\n15-01-2024;00\xa0-\xa001;1,5\n15-01-2024;01\xa0-\xa002;2,25\n",
    "clock ranges": "Datum;Zeit;kW\n15.01.2024;00:00-01:00;1,5\n15.01.2024;01:00-02:00;2,25\n",
    "date in parts": "Year,Month,Day,Hour,Minute,kW\n2024,1,15,0,0,1.5\n2024,1,15,1,0,2.25\n",
    "utc": "time,kw\n2024-01-14T23:00:00.000Z,1.5\n2024-01-15T00:00:00.000Z,2.25\n",
    "offsets": "time,kw\n2024-01-14 18:00:00-05:00,1.5\n2024-01-15 09:00+0900,2.25\n",
    "zone in the header": "Time (UTC+2),kw\n2024-01-15 01:00,1.5\n2024-01-15 02:00,2.25\n",
    "zone in the title": "Time zone: UTC\nt,kw\n2024-01-14 23:00,1.5\n2024-01-15 00:00,2.25\n",
    "unix time": "timestamp,kw\n1705273200,1.5\n1705276800,2.25\n",
    "compact": "time,kw\n202401150000,1.5\n202401150100,2.25\n",
    "spreadsheet days": "Date;kW\n45306;1,5\n45306,0416666667;2,25\n",
    "end labels to 24:00": (
        "Interval End,kW\n2024-01-14 24:00,9\n2024-01-15 01:00,1.5\n2024-01-15 02:00,2.25\n"
    ),
    "a row twice": "t,kw\n2024-01-15 00:00,1.5\n2024-01-15 00:00,1.5\n2024-01-15 01:00,2.25\n",
    "oddities outside": (
        "t,kw\n2024-01-14 20:00,-\n2024-01-14 22:00,1\n2024-01-14 22:00,2\n2024-01-15 00:00,1.5\n"
        "2024-01-15 01:00,2.25\n2024-01-15 02:00,broken\n2024-13-45 00:00,1\n"
    ),
    "green button": (
        'Name,A CUSTOMER\nAddress,"1 Road, Town"\nAccount Number,123456\nService,Service 1\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
        "Electric usage,2024-01-15,00:00,00:29,0.5,kWh,$0.10,\n"
        "Electric usage,2024-01-15,00:30,00:59,1.0,kWh,$0.20,\n"
        "Electric usage,2024-01-15,01:00,01:59,2.25,kWh,$0.45,\n"
    ),
    "octopus": (
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End\n"
        "0.750, 20.1, 2024-01-14T23:00:00+00:00, 2024-01-14T23:30:00+00:00\n"
        "0.750, 20.1, 2024-01-14T23:30:00+00:00, 2024-01-15T00:00:00+00:00\n"
        "1.000, 25.3, 2024-01-15T00:00:00+00:00, 2024-01-15T00:30:00+00:00\n"
        "1.250, 30.9, 2024-01-15T00:30:00+00:00, 2024-01-15T01:00:00+00:00\n"
    ),
    "home assistant": (
        "entity_id,state,last_changed\nsensor.p,unavailable,2024-01-14T22:00:00.000Z\n"
        "sensor.p,1,2024-01-14T22:41:07.512Z\nsensor.p,3,2024-01-14T23:45:00.000Z\n"
        "sensor.p,2,2024-01-15T00:15:00.000Z\nsensor.p,7,2024-01-15T01:00:00.000Z\n"
    ),
}


@pytest.mark.parametrize("layout", LOADS)
def test_the_file_alone_is_enough(tmp_path, layout):
    path = written(tmp_path, LOADS[layout])
    assert read(path) == [1.5, 2.25]
    assert warnings_of(path) == ""


# Each gives 0.08 and -0.005 per kWh.
PRICES = {
    "entso-e": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
        '"15.01.2024 00:00 - 15.01.2024 01:00","80.00","EUR"\n'
        '"15.01.2024 01:00 - 15.01.2024 02:00","-5.00","EUR"\n',
        {},
    ),
    "entso-e, whole lines quoted": (
        '"MTU (UTC),""Area"",""Day-ahead Price (EUR/MWh)"",""Intraday Price (EUR/MWh)"""\n'
        '"14/01/2024 23:00:00 - 15/01/2024 00:00:00,""BZN|NL"",""80"","""""\n'
        '"15/01/2024 00:00:00 - 15/01/2024 01:00:00,""BZN|NL"",""-5"","""""\n',
        {},
    ),
    "entso-e, without quotes": (hourly("MTU,Area,Price (EUR/MWh)", "BZN|NL,80", "BZN|NL,-5"), {}),
    "nord pool": (
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO2 Price (EUR)\n"
        "15.01.2024 00:00:00;15.01.2024 01:00:00;1.00;80.00\n"
        "15.01.2024 01:00:00;15.01.2024 02:00:00;2.00;\N{MINUS SIGN}5.00\n",
        {"column": "NO2", "unit": "EUR/MWh"},
    ),
    "caiso": (
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,LMP_TYPE,MW\n"
        "2024-01-15T00:00:00-00:00,2024-01-15T01:00:00-00:00,2024-01-14,17,LMP,-5\n"
        "2024-01-14T23:00:00-00:00,2024-01-15T00:00:00-00:00,2024-01-14,16,MCC,3\n"
        "2024-01-14T23:00:00-00:00,2024-01-15T00:00:00-00:00,2024-01-14,16,LMP,80\n",
        {"column": "MW", "unit": "$/MWh", "where": {"LMP_TYPE": "LMP"}},
    ),
    "ercot": (
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag\n"
        "01/14/2024,18:00,HB_WEST,80,N\n01/14/2024,18:00,HB_NORTH,1,N\n"
        "01/14/2024,19:00,HB_WEST,-5,N\n01/14/2024,19:00,HB_NORTH,2,N\n",
        {"where": {"SettlementPoint": "HB_WEST"}, "unit": "USD/MWh", "timezone": "US/Central"},
    ),
    "nyiso": (
        '"Time Stamp","Time Zone","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"\n'
        '"01/14/2024 18:00","EST","N.Y.C.",61761,80,1\n'
        '"01/14/2024 19:00","EST","N.Y.C.",61761,-5,1\n',
        {"column": "LBMP", "where": {"PTID": 61761}},
    ),
    "aemo": (
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
        "NSW1,2024/01/15 09:30:00,7000,70,TRADE\nNSW1,2024/01/15 10:00:00,7100,90,TRADE\n"
        "NSW1,2024/01/15 10:30:00,7200,-4,TRADE\nNSW1,2024/01/15 11:00:00,7300,-6,TRADE\n",
        {"column": "RRP", "unit": "AUD/MWh", "label": "end", "timezone": "UTC+10"},
    ),
    "utc beside local time": (
        "HourUTC;HourDK;Price (øre/kWh)\n2024-01-15 00:00;2024-01-15 01:00;-0,5\n"
        "2024-01-14 23:00;2024-01-15 00:00;8\n",
        {"timezone": "Europe/Copenhagen"},
    ),
    "currency alone": (hourly("t,Price ($)", 0.08, -0.005), {}),
    "pence": (hourly("from,Unit rate (p/kWh)", 8, -0.5), {}),
    "unit in words": (hourly("t,price_eur_per_mwh", 80, -5), {}),
    "unit without per": (hourly("t,price_ct_kwh", 8, -0.5), {}),
    "unit and scale": (hourly("t,Price [EUR/MWh]", 40, -2.5), {"scale": 2}),
    "column by number": (hourly("t,a,b", "1,0.08", "2,-0.005"), {"column": 3}),
}


@pytest.mark.parametrize("publisher", PRICES)
def test_price_exports(tmp_path, publisher):
    text, options = PRICES[publisher]
    assert read(written(tmp_path, text), "price", options) == [0.08, -0.005]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = hourly("t,Dänemark [€/MWh],Österreich [€/MWh]", "1,80", "2,-5")
    path = written(tmp_path, text, encoding=encoding)
    assert read(path, "price", {"column": "Österreich"}) == [0.08, -0.005]


@pytest.mark.parametrize("excel", EXCELS)
@pytest.mark.parametrize(
    ("name", "field", "options"),
    [
        ("prices.csv", "price", {"column": "Deutschland"}),
        ("meter.csv", "kw", {}),
        ("charging.csv", "sessions", {"where": {"charger": "elm-1"}}),
    ],
)
def test_saving_in_excel_changes_nothing(tmp_path, excel, name, field, options):
    original = EXAMPLES / "from-files" / name
    saved = saved_by_excel(original, tmp_path, excel)
    horizon = {"start": "2025-01-15", "hours": 48}
    expected = read(original, field, options, **horizon)
    assert expected
    assert read(saved, field, options, **horizon) == expected


def test_another_code_page_can_be_named(tmp_path):
    path = written(tmp_path, hourly("t,Łódź,x", "1,5", "2,6"), encoding="cp1250")
    assert "encoding" in refusal(path, "kw", {"column": "Łódź"})
    assert read(path, "kw", {"column": "Łódź", "encoding": "cp1250"}) == [1, 2]


@pytest.mark.parametrize(
    ("field", "header", "expected"),
    [
        ("kw", "Energy (Wh)", [0.082, 0.1]),
        ("outdoor_c", "temp (°F)", [5, 10]),
        ("draw_l_per_h", "draw [l]", [82, 100]),
        ("draw_l_per_h", "draw [l/min]", [2460, 3000]),
    ],
)
def test_units(tmp_path, field, header, expected):
    path = written(tmp_path, hourly(f"t,{header}", 41, 41, 50, 50, minutes=30))
    assert read(path, field) == pytest.approx(expected)


@pytest.mark.parametrize("step_minutes", [5, 15, 20, 45, 60, 180])
def test_any_step_keeps_the_energy(tmp_path, step_minutes):
    path = written(tmp_path, hourly("t,kWh", 1, 0, 2.5, 4, 0.25, 3, minutes=30))
    load_kw = read(path, hours=3, step_minutes=step_minutes)
    assert sum(load_kw) * step_minutes / 60 == pytest.approx(10.75)


def test_a_file_may_change_its_step(tmp_path):
    coarse = hourly("t,kWh", 9, 9, 9, 9, 2, start="2024-01-14 20:00")
    fine = hourly("", *[1] * 12, start="2024-01-15 01:00", minutes=15)
    assert read(written(tmp_path, coarse + fine), step_minutes=30) == [2, 2, 4, 4]


@pytest.mark.parametrize(
    "text",
    ["  9\n  1.5\n  2.25\n", "9\r\n1,5\r\n2,25\r\n", "Load (kW)\n9,0\n1,5\n2,25\nEnd\n"],
)
def test_a_plain_column(tmp_path, text):
    path = written(tmp_path, text)
    assert read(path, "kw", {"start": "2024-01-14T23:00", "step_minutes": 60}) == [1.5, 2.25]
    in_utc = {"start": "2024-01-14T23:00", "step_minutes": 60, "timezone": "UTC", "label": "end"}
    assert read(path, "kw", in_utc) == [1.5, 2.25]
    assert "set start" in refusal(path)


def test_a_running_total(tmp_path):
    path = written(tmp_path, hourly("t,Reading (kWh)", *(9000 + n * n for n in range(8))))
    assert "cumulative" in warnings_of(path)
    assert read(path, "kw", {"cumulative": True}) == [1, 3]


GAP = "t,kw\n2024-01-14 22:00,1\n2024-01-14 23:00,1\n2024-01-15 00:00,4\n2024-01-15 02:00,3\n"
SLASHED = "t,kw\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n"
LONG = "t,area,kw\n2024-01-15 00:00,A,1\n2024-01-15 00:00,B,2\n2024-01-15 01:00,A,3\n"
TWO_TIMES = (
    "made,valid,kw\n2024-01-13 09:00,2024-01-15 00:00,1\n2024-01-13 09:00,2024-01-15 01:00,2"
)


@pytest.mark.parametrize(
    ("text", "line", "option", "value", "expected"),
    [
        (GAP, 5, "fill_gaps", True, [4, 4]),
        (hourly("t,kw", 4, "-", 3), 3, "fill_gaps", True, [4, 4]),
        (hourly("t,kw", 4, "n/e"), 3, "fill_gaps", True, [4, 4]),
        (hourly("t,kw", 4, "2,5", 3, 1), 3, "fill_gaps", True, [4, 4]),
        (hourly("t,a,b", "1,2", "3,4"), 1, "column", "b", [2, 4]),
        (LONG, 3, "where", {"area": "A"}, [1, 3]),
        (TWO_TIMES, 1, "time_column", "valid", [1, 2]),
        ("t;kw\n2024-01-15 00:00;1.500\n2024-01-15 01:00;2\n", 2, "decimal", "point", [1.5, 2]),
        (hourly("t,Sun (W/m²)", 100, 200), 1, "scale", 0.01, [1, 2]),
        (hourly("t,kw", 7), 2, "step_minutes", 120, [7, 7]),
        (hourly("t,kw", 1, 2, start="2024-01-15 01:00"), 2, "label", "end", [1, 2]),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(tmp_path, text, line, option, value, expected):
    path = written(tmp_path, text)
    message = refusal(path)
    assert f"{path}, line {line}:" in message
    assert option in message
    assert read(path, "kw", {option: value}) == expected


def test_day_and_month_are_not_guessed(tmp_path):
    path = written(tmp_path, SLASHED)
    assert "line 2: '01/02/2024 00:00' may have" in refusal(path, start="2024-02-01")
    assert read(path, "kw", {"date_order": "dmy"}, start="2024-02-01") == [1, 2]
    assert read(path, "kw", {"date_order": "mdy"}, start="2024-01-02") == [1, 2]


def test_filling_is_reported_and_never_extends_the_file(tmp_path):
    path = written(tmp_path, GAP)
    assert "filled 60 minutes" in warnings_of(path, "kw", {"fill_gaps": True})
    message = refusal(path, "kw", {"fill_gaps": True}, hours=4)
    assert "covers 2024-01-14 22:00 to 2024-01-15 03:00" in message


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (b"", {}, "empty"),
        (b"time,kw\n", {}, "no rows below the header"),
        (b"PK\x03\x04rest", {}, "save the table as CSV"),
        (bytes(range(1, 256)) + bytes(9) + b"x", {}, "not text"),
        (LONG.encode(), {"where": {"area": "C"}}, "no row has 'C' in 'area'; it has 'A', 'B'"),
        (LONG.encode(), {"column": "kwh"}, "did you mean 'kw'?"),
        (LONG.encode(), {"colum": "kw"}, "did you mean 'column'?"),
        (LONG.encode(), {"unit": "horse"}, "unknown unit 'horse'"),
        (LONG.encode(), {"timezone": "Oslo"}, "did you mean 'Europe/Oslo'?"),
        (LONG.encode(), {"unit": "EUR/MWh"}, "does not convert to kW"),
        (LONG.encode(), {"time_column": "area"}, "expected dates and times in 'area'"),
        (hourly("t,Zone 1,Zone 2", "1,2").encode(), {"column": "Zone"}, "fits several columns"),
    ],
)
def test_unusable_files_and_options(tmp_path, content, options, expected):
    (tmp_path / "data.csv").write_bytes(content)
    assert expected in refusal(tmp_path / "data.csv", "kw", options)


def test_missing_and_oversized_files(tmp_path):
    with (tmp_path / "prices.csv").open("wb") as file:
        file.truncate((decoding.MAX_DATA_FILE_MB + 1) * 2**20)
    assert "limit of 200 MB" in refusal(tmp_path / "prices.csv")
    assert "did you mean 'prices.csv'?" in refusal(tmp_path / "price.csv")
    assert "not a plain file" in refusal(tmp_path)


def test_a_value_out_of_range_is_traced_to_its_line(tmp_path):
    assert "line 3: expected a number (kW), at least 0, got -2" in refusal(
        written(tmp_path, hourly("t,kw", 1, -2)), "available_kw"
    )
    assert read(written(tmp_path, hourly("t,kw", -0.004, 2)), "available_kw") == [0, 2]


@pytest.mark.parametrize(
    ("field", "text", "expected"),
    [
        ("price", hourly("t,price", 80, 95), "unit: EUR/MWh"),
        ("kw", hourly("t,load", 400, 2500), "2.5 MW"),
        ("kw", hourly("t,usage", 1, 1, 1, 1, minutes=30), "set unit: kWh"),
    ],
)
def test_doubtful_units_get_a_warning(tmp_path, field, text, expected):
    assert expected in warnings_of(written(tmp_path, text), field)


def test_a_day_that_runs_to_24_00_hints_at_end_labels(tmp_path):
    path = written(tmp_path, hourly("t,kw", *range(48), start="2024-01-14 01:00"))
    assert "label: end" in warnings_of(path)


def test_a_file_used_by_many_homes_is_read_once(tmp_path, monkeypatch):
    written(tmp_path, hourly("t,a,b", *["1,2"] * 4, start="2025-01-15 12:00"))
    opened = []
    monkeypatch.setattr(
        file_cache, "split_file", lambda *how: opened.append(how) or splitting.split_file(*how)
    )
    loads = [{"file": "data.csv", "column": "ab"[n % 2], "scale": n} for n in range(50)]
    homes = [trees.home(f"h{n}", {"type": "load", "kw": kw}) for n, kw in enumerate(loads)]
    tree = bidtree.from_dict(trees.tree(*homes), folder=tmp_path)
    assert [home.devices[0].kw[0] for home in tree.root.children[:4]] == [0, 2, 2, 6]
    assert len(opened) == 1


def test_the_reading_is_recorded(tmp_path):
    path = written(tmp_path, PRICES["entso-e"][0])
    assert tree_with("price", {"file": str(path)}).file_notes[0][1].split("; ") == [
        "column 'Day-ahead Price [EUR/MWh]' in EUR/MWh (from the header)",
        "times 'MTU (CET/CEST)' in Europe/Brussels (from the header)",
        "step 60 min",
        "covers 2024-01-15 00:00 to 2024-01-15 02:00",
        "gives -0.005 to 0.08 per kWh",
    ]
