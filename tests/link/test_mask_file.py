import pytest
from hypothesis import given
from hypothesis import strategies as st

from phnrx import Mask

CLEAN = Mask([1e3, 1e4, 1.5e6], [-80.5, -95, -120.25])


def read(folder, text, encoding="utf-8"):
    (path := folder / "mask.csv").write_bytes(text.encode(encoding))
    return Mask.from_file(path)


@given(
    st.dictionaries(st.integers(1, 10**8), st.integers(-1800, -1), min_size=2, max_size=8),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]
    ),
    st.sampled_from([("Hz", 1), ("kHz", 1e3), ("MHz", 1e6), ("KHZ", 1e3)]),
    st.sampled_from(
        ["", "Synthesiser at 2.4 GHz, 25 °C\n", "# measured 2024-01-02\n\n", "10 MHz reference\n"]
    ),
    st.sampled_from(["\n", "\r\n", "\n\n", " # ok\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_way_of_saving_gives_the_mask(tmp_path_factory, table, marks, unit, title, newline, encoding):
    rows = [
        f"{f'{f / unit[1]:.12g}'}|{level / 10}".replace(".", marks[1]).replace("|", marks[0])
        for f, level in table.items()
    ]
    text = title + newline.join([f"Offset ({unit[0]}){marks[0]}L(f) (dBc/Hz)", *rows])
    assert read(tmp_path_factory.getbasetemp(), text, encoding) == Mask(
        list(table), [x / 10 for x in table.values()]
    )


@given(st.text('0123456789-+.,;e kHz\t\n"#', max_size=60))
def test_any_text_gives_a_mask_or_a_message(tmp_path_factory, text):
    try:
        assert len(read(tmp_path_factory.getbasetemp(), text).offsets_hz) >= 2
    except ValueError as error:
        assert "mask.csv" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "1 kHz  -80.5 dBc/Hz\n10 kHz  -95 dBc/Hz\n1.5 MHz  \u2212120.25 dBc/Hz",
        "Offset (K Hz),Phase Noise (D Bc/Hz)\n1,-80.5\n10,-95\n1500,-120.25",
        "Offset in kilohertz,Level,Remarks\n1,-80.5,typical\n10,-95,\n1500,-120.25,floor at 25 C",
        "1k,-80.5\n10k,-95\n1.5M,-120.25",
        '"1,000","-80.5"\n"10,000","-95"\n"1,500,000","-120.25"',
        "1.000;-80,5\n10.000;-95\n1.500.000;-120,25\n;\n",
        "1 000;-80,5\n10 000;-95\n1 500 000;-120,25",
        "dBc/Hz,offset_khz\n-80.5,1\n-95,10\n-120.25,1500",
        "# offset/kHz  dBc/Hz\n1 -80.5\n10 -95\n1500 -120.25",
        "Offset,Level\nkHz,dBc/Hz\n1,-80.5\n10,-95\n1500,-120.25\nEND",
        "No,Frequency (kHz),Phase noise (dBc/Hz)\n1,1,-80.5\n2,10,-95\n3,1500,-120.25",
        "Type;Analyser;\nCenter Freq;2,4;GHz\nRef Level;-10;dBm\n"
        "x-Unit;kHz;\nValues;3;\n1;-80,5;\n10;-95;\n1500;-120,25;",
        "Carrier Frequency (MHz),2400\nCarrier Power (dBm),-3.2\n"
        "+1.0E+03,-8.05E+01\n+1.0E+04,-9.5E+01\n+1.5E+06,-1.2025E+02",
    ],
)
def test_real_layouts(tmp_path, text):
    assert read(tmp_path, text) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("1000,-80\n", "two or more points"),
        ("1.000;-80\n10.000;-90", "line 1: '1.000' could have a decimal mark or a thousands separator"),
        ("1000,-80,5\n10000,-90,5", "line 1: 3 columns"),
        ("1000,-80\n10000,n/a\n1e5,-99", "line 2: 'n/a' is not a number"),
        ("1OOO,-80\n10000,-90\n1e5,-99", "line 1: '1OOO' is not a number"),
        ("1000,-80\n10000,\n1e5,-99", "line 2: a value is missing"),
        ("0,-80\n10000,-90", "line 1: the offset '0' must be above zero"),
        ("1000,-80\n1e3,-90", "line 2: line 1 gives another level"),
        ("NaN,-80\n1e4,-90\n1e5,-99", "line 1: 'NaN' is not a number"),
        (",-80\n1e4,-90\n1e5,-99", "line 1: a value is missing"),
        ("1e3,-80\n#DIV/0!,-90\n1e5,-99", "line 2: '#DIV/0!' is not a number"),
        ("Offset,Level\nabout 1e3,-80\n1e4,-90\n1e5,-99", "line 2: 'about 1e3' is not a number"),
        ("1,-80,kHz\n1,-99,MHz", "line 1: 'kHz' is not a number"),
        ("1000,80\n10000,90", "minus signs"),
        ("1000,-80\n1e4,-90\nTrace two\n1000,-70", "line 3: text inside the table"),
        ("1000;-80,5\n10000;-90.5", "line 2: decimal points and decimal commas are mixed"),
        ("x" * (9 << 20), "limit is 8 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"mask.csv.*{message}"):
        read(tmp_path, text)
