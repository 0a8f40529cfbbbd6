"""Made-up numbers in the layouts that statistics offices publish."""

import io
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbeta as jb

NAN = np.nan

# The text, the options, the first period, the frequency, and each series in percent.
LAYOUTS = {
    "fred": (
        "observation_date,UNRATE\n2020-01-01,3.6\n2020-02-01,\n2020-03-01,4.4\n",
        {},
        ("2020-01-01", "MS", {"UNRATE": [3.6, NAN, 4.4]}),
    ),
    "fred text": (
        """
        Title:               Unemployment Rate
        Series ID:           UNRATE
        Date Range:          2020-01-01 to 2020-03-01
        Notes:               People 16 years of age and older.

        DATE        VALUE
        2020-01-01   3.6
        2020-02-01   3.5
        2020-03-01   4.4
        """,
        {},
        ("2020-01-01", "MS", {"Unemployment Rate": [3.6, 3.5, 4.4]}),
    ),
    "eurostat tsv, newest first": (
        "s_adj,unit,geo\\time\t2020M03 \t2020M02 \t2020M01 \n"
        "SA,PC_ACT,AT\t4.7 p\t4.5 \t: \nSA,PC_ACT,BE\t5.1 \t: c\t5.0 be\n",
        {},
        ("2020-01-01", "MS", {"AT": [NAN, 4.5, 4.7], "BE": [5.0, NAN, 5.1]}),
    ),
    "eurostat tsv, two units": (
        "freq,unit,geo\\TIME_PERIOD\t2020-Q1\t2020-Q2\nQ,PC_ACT,AT\t4.7\t4.5\nQ,THS_PER,AT\t21.0\t20.5\n",
        {},
        ("2020-01-01", "QS-JAN", {"PC_ACT": [4.7, 4.5]}),
    ),
    "eurostat sdmx": (
        """
        DATAFLOW,LAST UPDATE,freq,unit,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,F,AT,2020,5.9,
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,F,AT,2021,6.1,b
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,M,AT,2020,6.2,
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,M,AT,2021,6.3,b
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,F,BE,2020,5.5,d
        ESTAT:UNE(1.0),02/05/24 11:00:00,A,PC_ACT,F,BE,2021,,u
        """,
        {"where": {"sex": "F"}},
        ("2020-01-01", "YS-JAN", {"AT": [5.9, 6.1], "BE": [5.5, NAN]}),
    ),
    "world bank databank": (
        """
        Series Name,Series Code,Country Name,Country Code,2019 [YR2019],2020 [YR2020]
        "Unemployment (% of labor force)",SL.UEM,"Korea, Rep.",KOR,3.75,..
        "Unemployment (% of labor force)",SL.UEM,Qatar,QAT,0.1,0.14
        "Unemployment (% of labor force)",SL.UEM,Namibia,NAM,19.9,21.0
        ,,,,,
        Data from database: World Development Indicators,,,,,
        Last Updated: 06/28/2024,,,,,
        """,
        {"columns": ["Korea, Rep.", "qat"]},
        ("2019-01-01", "YS-JAN", {"Korea, Rep.": [3.75, NAN], "Qatar": [0.1, 0.14]}),
    ),
    "oecd, codes beside labels": (
        """
        "LOCATION","Country","FREQUENCY","TIME","Time","Unit","PowerCode Code","Value","Flag Codes"
        "AUS","Australia","Q","2020-Q1","Q1-2020","Percentage","0",5.2,
        "AUS","Australia","Q","2020-Q2","Q2-2020","Percentage","0",6.9,"B"
        "AUS","Australia","A","2020","2020","Percentage","0",6.5,
        "AUT","Austria","Q","2020-Q1","Q1-2020","Percentage","0",4.8,
        "AUT","Austria","Q","2020-Q2","Q2-2020","Percentage","0",6.8,
        """,
        {"frequency": "quarterly"},
        ("2020-01-01", "QS-JAN", {"Australia": [5.2, 6.9], "Austria": [4.8, 6.8]}),
    ),
    "ons, several series": (
        """
        "Title","Unemployment rate","Inactivity rate"
        "CDID","MGSX","LF2S"
        "PreUnit","",""
        "Unit","%","%"
        "Release date","14-05-2024","14-05-2024"
        "Next release","11 June 2024","11 June 2024"
        "Important notes",,
        "2020","4.6","21.0"
        "2020 Q1","4.1","20.7"
        "2020 JAN","4.1",""
        "2020 FEB","4.2","20.7"
        """,
        {"frequency": "monthly", "columns": "MGSX"},
        ("2020-01-01", "MS", {"Unemployment rate": [4.1, 4.2]}),
    ),
    "bls flat file": (
        "series_id     \tyear\tperiod\t  value\tfootnote_codes\n"
        + "".join(
            f"{name}   \t{year}\t{period}\t   {value}\t\n"
            for name, values in {"LNU01": (3.4, 3.7, 4.0), "LNU02": (5.4, 5.7, 6.0)}.items()
            for (year, period), value in zip([(2019, "M12"), (2019, "M13"), (2020, "M01")], values, strict=True)
        ),
        {"frequency": "monthly"},
        ("2019-12-01", "MS", {"LNU01": [3.4, 4.0], "LNU02": [5.4, 6.0]}),
    ),
    "bls data finder": (
        "Series ID,Year,Period,Label,Value\nLNS14,2019,M12,2019 Dec,3.6\nLNS14,2020,M01,2020 Jan,3.5(P)\n",
        {},
        ("2019-12-01", "MS", {"LNS14": [3.6, 3.5]}),
    ),
    "bls quarters by year": (
        "Year,Qtr1,Qtr2,Qtr3,Qtr4,Annual\n2019,,,3.6,3.5,3.7\n2020,3.8,-(9),8.8,,\n9 : Not collected.\n",
        {},
        ("2019-07-01", "QS-JAN", {"value": [3.6, 3.5, 3.8, NAN, 8.8]}),
    ),
    "months down, years across": (
        "Month,2019,2020\n" + "".join(f"{date(2000, m, 1):%B},{m + 1}.5,{m + 13}.5\n" for m in range(1, 13)),
        {},
        ("2019-01-01", "MS", {"value": list(np.arange(2.5, 26))}),
    ),
    "ibge sidra, rolling quarters": (
        """
        "Tabela 6381 - Taxa de desocupação"
        "Variável - Taxa de desocupação (%)"
        "Brasil";"Trimestre Móvel"
        "Brasil";"out-nov-dez 2012";"nov-dez-jan 2013";"dez-jan-fev 2013"
        "Brasil";"6,9";"7,3";"7,8"
        "Fonte: IBGE - Pesquisa Nacional por Amostra de Domicílios Contínua mensal"
        "Legenda"
        "0";"Zero resultante de um cálculo ou arredondamento."
        """,
        {},
        ("2012-12-01", "MS", {"Brasil": [6.9, 7.3, 7.8]}),
    ),
    "ibge sidra, groups under dates": (
        "Região;1º trimestre 2012;;2º trimestre 2012;\n;Homens;Mulheres;Homens;Mulheres\nSul;4,1;6,2;3,9;...\n",
        {},
        ("2012-01-01", "QS-JAN", {"Homens": [4.1, 3.9], "Mulheres": [6.2, NAN]}),
    ),
    "banco central": (
        "Data;24369 - Taxa de desocupação - %\n11/2012;6,8\n12/2012;6,9\n01/2013;7,3\nFonte;IBGE\n",
        {},
        ("2012-11-01", "MS", {"24369 - Taxa de desocupação - %": [6.8, 6.9, 7.3]}),
    ),
    "cdc regions": (
        """
        PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS
        REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,%UNWEIGHTED ILI,AGE 25-49,TOTAL PATIENTS
        HHS Regions,Region 1,2014,53,1.9,1.8,X,52000
        HHS Regions,Region 2,2014,53,4.1,3.9,X,91000
        HHS Regions,Region 1,2015,1,2.2,2.0,X,57000
        HHS Regions,Region 2,2015,1,3.7,3.6,X,99000
        """,
        {"value": "% weighted ILI"},
        ("2014-12-28", "W-SUN", {"Region 1": [1.9, 2.2], "Region 2": [4.1, 3.7]}),
    ),
    "ecb portal": (
        '"DATE","TIME PERIOD","Unemployment (LFSI.M)"\n"2020-01-31","2020Jan","7.5"\n"2020-02-29","2020Feb","7.4"\n',
        {},
        ("2020-01-01", "MS", {"Unemployment (LFSI.M)": [7.5, 7.4]}),
    ),
    "ecb warehouse": (
        """
        Data Source in SDW: null
        ,LFSI.M.I8
        ,"Unemployment rate, euro area"
        Collection:,Average of observations through period (A)
        Period\\Unit:,[Percentage]
        2020Feb,7.4
        2020Jan,7.5
        """,
        {},
        ("2020-01-01", "MS", {"LFSI.M.I8": [7.5, 7.4]}),
    ),
    "statcan database": (
        '"REF_DATE","GEO","DGUID","Characteristics","UOM","UOM_ID","VECTOR","COORDINATE","VALUE","STATUS","DECIMALS"\n'
        + "".join(
            f'"2020-0{month}","{place}","2016A{at}","{what}","{unit}","{len(unit)}","v{at}{len(what)}",'
            f'"{at}.{len(what)}.1","{value + at + month}","","1"\n'
            for month in (1, 2)
            for at, place in enumerate(["Canada", "Yukon"])
            for what, unit, value in [("Employment", "Persons", 20.5), ("Unemployment rate", "Percentage", 4.5)]
        ),
        {},
        ("2020-01-01", "MS", {"Canada/Unemployment rate": [5.5, 6.5], "Yukon/Unemployment rate": [6.5, 7.5]}),
    ),
    "statcan as displayed": (
        """
        "Labour force characteristics, monthly 1 2"
        "Frequency: Monthly"
        "Release date: 2024-06-07"

        "Geography 3","Sex","January 2024","February 2024"
        ,,"Percentage",
        "Canada","Men","5.9","6.0"
        ,"Women","5.5","5.6E"
        "Yukon","Men","x","4.1"
        ,"Women","3.0","F"

        Footnotes:
        1,"Estimates are rounded."
        """,
        {"columns": ["Canada/Women", "Yukon/Men"]},
        ("2024-01-01", "MS", {"Canada/Women": [5.5, 5.6], "Yukon/Men": [NAN, 4.1]}),
    ),
    "years over quarters": (
        ",2019,,2020,\nArea,Q3,Q4,Q1,Q2\nNorth,4.1,4.2,4.3,4.4\nSouth,5.1,5.2,5.3,5.4\n",
        {},
        ("2019-07-01", "QS-JAN", {"North": [4.1, 4.2, 4.3, 4.4], "South": [5.1, 5.2, 5.3, 5.4]}),
    ),
    "sections of rows": (
        "Age,2019,2020\nMen,,\nYoung,9.1,9.2\nOld,3.1,3.2\nWomen,,\nYoung,8.1,8.2\nOld,2.1,2.2\n",
        {"columns": "Old"},
        ("2019-01-01", "YS-JAN", {"Men/Old": [3.1, 3.2], "Women/Old": [2.1, 2.2]}),
    ),
    "merged groups over columns": (
        "Year,North,,South,\n,Men,Women,Men,Women\n2019,4.1,4.2,4.3,4.4\n2020,5.1,5.2,5.3,5.4\n",
        {"columns": ["North/Women", "South/Men"]},
        ("2019-01-01", "YS-JAN", {"North/Women": [4.2, 5.2], "South/Men": [4.3, 5.3]}),
    ),
    "destatis, the year written once": (
        "Arbeitslosenquote\n;;Männer;Frauen\n2019;November;5,1;4,6\n;Dezember;5,2;4,6\n2020;Januar;5,7;4,8\n____\n",
        {},
        ("2019-11-01", "MS", {"Männer": [5.1, 5.2, 5.7], "Frauen": [4.6, 4.6, 4.8]}),
    ),
    "our world in data": (
        "Entity,Code,Year,Share (%)\nPeru,PER,2019,3.4\nPeru,PER,2020,7.2\nWorld,,2019,5.5\nWorld,,2020,6.6\n",
        {},
        ("2019-01-01", "YS-JAN", {"Peru": [3.4, 7.2], "World": [5.5, 6.6]}),
    ),
    "regions by number": (
        "region,year,month,rate\n1,2020,1,3.4\n1,2020,2,3.5\n2,2020,1,5.5\n2,2020,2,6.6\n",
        {},
        ("2020-01-01", "MS", {"1": [3.4, 3.5], "2": [5.5, 6.6]}),
    ),
    "insee": (
        """
        "Libellé";"Taux de chômage";"Codes"
        "idBank";"001688527";""
        "Dernière mise à jour";"17/05/2024 07:30";""
        "Période";"";""
        "2024-T1";"7.5";"A"
        "2023-T4";"7.4";"A"
        """,
        {},
        ("2023-10-01", "QS-JAN", {"Taux de chômage": [7.4, 7.5]}),
    ),
    "bundesbank": (
        """
        "";BBDL1.M;BBDL1.M_FLAGS
        "";Arbeitslosenquote;
        Dezimalstellen;1;
        Einheit;%;
        Stand vom;31.05.2024 09:57:00 Uhr;
        2023-12;5,9;
        2024-01;5,8;Vorläufiger Wert
        "";Bemerkung: ab 2005 mit SGB II;
        """,
        {},
        ("2023-12-01", "MS", {"BBDL1.M": [5.9, 5.8]}),
    ),
    "oecd explorer, with empty label columns": (
        "STRUCTURE,REF_AREA,Reference area,TIME_PERIOD,Time period,OBS_VALUE,Observation value,UNIT_MULT,DECIMALS\n"
        "DATAFLOW,JPN,Japan,2024-02,,2.6,,0,1\nDATAFLOW,CHL,Chile,2024-01,,8.6,,0,1\n"
        "DATAFLOW,JPN,Japan,2024-01,,2.4,,0,1\nDATAFLOW,CHL,Chile,2024-02,,8.5,,0,1\n",
        {},
        ("2024-01-01", "MS", {"Japan": [2.4, 2.6], "Chile": [8.6, 8.5]}),
    ),
    "un data, with numbered footnotes": (
        "Country or Area,Year,Value,Value Footnotes\nChad,2020,1.6,1\nChad,2019,1.1,\nFiji,2020,4.7,\nFiji,2019,4.4,1\n"
        "\nfootnoteSeqID,Footnote\n1,Estimated.\n",
        {},
        ("2019-01-01", "YS-JAN", {"Chad": [1.1, 1.6], "Fiji": [4.4, 4.7]}),
    ),
    "imf outlook": (
        "ISO\tCountry\tUnits\t2021\t2022\t2023\tEstimates Start After\n"
        "ALB\tAlbania\tPercent of labor force\t11.400\t11.100\tn/a\t2021\n"
        "DZA\tAlgeria\tPercent of labor force\t--\t9.950\t9.900\t2022\n\nInternational Monetary Fund, April 2024\n",
        {},
        ("2021-01-01", "YS-JAN", {"Albania": [11.4, 11.1, NAN], "Algeria": [NAN, 9.95, 9.9]}),
    ),
    "bls local areas": (
        "Area:,Ohio\n\nYear,Period,labor force,unemployment,unemployment rate\n"
        '2023,Dec,"5,788,000","208,100",3.6\n2024,Jan,"5,790,000(P)","214,200(P)",3.7(P)\nP : Preliminary.\n',
        {},
        ("2023-12-01", "MS", {"unemployment rate": [3.6, 3.7]}),
    ),
    "countries that look like months": (
        "year,AGO,MAR\n2019,7.4,9.3\n2020,8.3,11.4\n",
        {},
        ("2019-01-01", "YS-JAN", {"AGO": [7.4, 8.3], "MAR": [9.3, 11.4]}),
    ),
    "written by R": (
        '"","date","rate"\n"1",2020-01-01,3.4\n"2",2020-02-01,NA\n"3",2020-03-01,3.6\n',
        {},
        ("2020-01-01", "MS", {"rate": [3.4, NAN, 3.6]}),
    ),
}


def check(rates, first, frequency, series):
    assert (str(rates.index[0].date()), rates.frequency, rates.names) == (first, frequency, tuple(series))
    np.testing.assert_allclose(100 * rates.values.T, list(series.values()))


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(("text", "options", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_layout(read_text, text, options, expected):
    check(read_text(text, **options), *expected)


def test_abs_workbook_dates_quarters_by_their_last_month(read_text):
    quarters = [date(2020, month, 1) for month in (3, 6, 9)]
    index = [["Time Series Workbook"], ["Description", "Series Start", "No. Obs."], ["Rate", quarters[0], 3]]
    data = [
        [None, "Rate ; Males ;", "Rate ; Females ;"],
        ["Unit", "Percent", "Percent"],
        ["Frequency", "Quarter", "Quarter"],
        ["Collection Month", 3, 3],
        ["Series Start", quarters[0], quarters[0]],
        ["Series End", quarters[2], quarters[2]],
        ["No. Obs", 3, 3],
        ["Series ID", "A84423050A", "A84423051C"],
        *([quarter, 5.5 + at, 4.5 + at] for at, quarter in enumerate(quarters)),
    ]
    rates = read_text(workbook(Index=index, Data1=data), "6202001.xlsx")
    check(rates, "2020-01-01", "QS-JAN", {"Rate ; Males ;": [5.5, 6.5, 7.5], "Rate ; Females ;": [4.5, 5.5, 6.5]})


def test_eurostat_workbook_has_flags_in_columns_of_their_own(read_text):
    data = [
        ["Data extracted on 01/06/2024 10:00:00 from [ESTAT]"],
        ["Unit of measure", None, "Percentage of population"],
        ["TIME", "2021", None, "2022", None],
        ["GEO (Labels)"],
        ["Belgium", 6.3, "b", 5.6],
        ["Czechia", ":", None, 2.2, "d"],
        ["Special value"],
        [":", "not available"],
    ]
    rates = read_text(workbook(Summary=[["Unemployment"]], Data=data), "une.xlsx")
    check(rates, "2021-01-01", "YS-JAN", {"Belgium": [6.3, 5.6], "Czechia": [NAN, 2.2]})


def test_two_sheets_of_data_need_a_choice(read_text):
    sheets = {name: [["year", name], [2019, 4.5], [2020, 5.5], [2021, 6.5]] for name in ("Men", "Women")}
    with pytest.raises(jb.InputError, match=r"'Men', 'Women' all hold data.*--sheet"):
        read_text(workbook(**sheets))
    assert read_text(workbook(**sheets), sheet="women").names == ("Women",)


def test_archive_is_read_without_its_metadata(read_text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("Metadata_Country.csv", "Code,Region\nPER,America\n")
        archive.writestr("API.csv", "Country,2019,2020\nPeru,3.4,7.2\n")
    check(read_text(content.getvalue(), "API.zip"), "2019-01-01", "YS-JAN", {"Peru": [3.4, 7.2]})


@pytest.mark.parametrize(
    ("name", "options", "shape", "first", "last", "last_value"),
    [
        ("ibge_pme_series_historicas.xls", {}, (168, 7), "2002-03-01", "2016-02-01", 10.4),
        ("ipeadata_pnadc_desocupacao.csv", {}, (129, 1), "2012-03-01", "2022-11-01", 8.1),
        ("fred_TERMCBCCALLNS.csv", {}, (117, 1), "1994-11-01", "2023-11-01", 21.47),
        ("eurostat_tgs00010.tsv", {}, (12, 1011), "2006-01-01", "2017-01-01", 5.8),
        ("worldbank_API_SL.UEM.TOTL.ZS.csv", {}, (28, 233), "1991-01-01", "2018-01-01", 8.808),
        ("ons_labour_share_FZLN.csv", {"frequency": "quarterly"}, (274, 1), "1955-01-01", "2023-04-01", 57.6),
        ("bls_unemployment_hispanic.xlsx", {}, (584, 1), "1973-03-01", "2021-10-01", 5.9),
        ("cdc_ILINet_national.csv", {"boundary": "missing"}, (1095, 2), "1997-09-28", "2018-09-16", 1.24898),
    ],
)
def test_real_download(shared, name, options, shape, first, last, last_value):
    rates = jb.read(shared / "data" / "downloads" / name, **options)
    assert (rates.values.shape, *rates.index[[0, -1]].astype(str)) == (shape, first, last)
    assert rates.to_frame().iloc[-1, 0] == pytest.approx(last_value)


def test_ibge_download_equals_its_tidy_copy_to_the_last_bit(shared):
    tidy = pd.read_csv(shared / "data" / "brazil_pme_unemployment_by_region.csv", index_col=0)
    rates = jb.read(shared / "data" / "downloads" / "ibge_pme_series_historicas.xls")
    np.testing.assert_array_equal(rates.values[:, :6], tidy)
