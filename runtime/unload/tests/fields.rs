//! Named fields and conversion.

use downey_unload::*;

use crate::support::*;

pub const RECORD: &str = "01 R. 5 LL PIC S9(4) COMP. 5 NAME PIC X(3). 5 DUE PIC S9V99.
    5 G. 7 PAID PIC S9(3)V99 COMP-3. 7 QTY PIC S9(4) COMP. 5 T OCCURS 2. 7 N PIC 9 COMP-3.
    7 FILLER PIC X. 5 S PIC S9 LEADING SEPARATE. 5 BIG PIC 9(18) COMP-5. 5 F COMP-1.";

#[test]
fn text_and_zoned_fields_convert_while_packed_and_binary_stay() {
    let mut database = Database::described("(31,3)", RECORD, &[]).unwrap();
    let host = b"\0\x1F\xC1\x82\x40\xF1\xF2\xD3\x40\x40\x1C\xFF\xC1\x1F\x40\x2C\xE7\x60\xF7\
        \x40\0\0\0\0\0\0\x01\x41\x10\0\0";
    database.conversion = Some(Conversion::ToAscii);
    database.load(raw("R", host)).unwrap();
    assert_eq!(database.stored()[0][..19], *b"\0\x1FAb 12L\x40\x40\x1C\xFF\xC1\x1F \x2CX-7");
    database.conversion = None;
    let expected = concat!(
        r#"{"segment":"R","length":31,"fields":{"NAME":"Ab","DUE":-1.23,"#,
        r#""G":{"PAID":404.01,"QTY":-63},"T":[{"N":1},{"N":{"value":2,"hex":"2C"},"#,
        r#""FILLER@15":"X"}],"S":-7,"BIG":"4611686018427387905","F":{"hex":"41100000"}}}"#,
    );
    assert_eq!(database.json().trim_end(), expected);
    let edited = database.load(expected.replace("\"value\":2", "\"value\":3")).unwrap_err();
    assert!(edited.contains("field T (2) > N has a value that is not what its hex says"));
    assert!(database.load(expected.replace("-1.23", "-1.234")).unwrap_err().contains("DUE"));
    database.conversion = Some(Conversion::ToEbcdic);
    database.load(expected).unwrap();
    assert_eq!(database.stored(), [host]);
}

#[test]
fn any_bytes_of_any_length_survive_json_and_conversion() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut segment = || {
        let length = random.u8(3..=31);
        let byte = |_| match random.bool() {
            true => random.u8(..),
            false => random.choice(*b"019 {}J+-\0\x1C\x0D\x9F\xF1\xD0").unwrap(),
        };
        [0, length].into_iter().chain((2..length).map(byte)).collect::<Vec<u8>>()
    };
    let segments: Vec<_> = (0..3_000).map(|_| segment()).collect();
    let mut database = Database::described("(31,3)", RECORD, &[]).unwrap();
    database.load(segments.iter().map(|data| raw("R", data)).collect::<String>()).unwrap();
    for (out, back) in [(None, None), (Some(Conversion::ToAscii), Some(Conversion::ToEbcdic))] {
        database.conversion = out;
        let file = database.json();
        database.conversion = back;
        database.load(file).unwrap();
        assert_eq!(database.stored(), segments);
    }
}

const VARIANTS: &str = "5 KIND PIC X. 5 NOTE PIC XX. 5 SUM REDEFINES NOTE PIC S999 COMP-3.";

#[test]
fn an_ambiguous_redefines_is_refused_until_it_is_decided() {
    let file = raw("R", b"\xE3\xC1\xC2") + &raw("R", b"\xD7\x12\x3C");
    let convert = |selections: &[&str]| {
        let mut database = Database::described("3", VARIANTS, selections)?;
        database.conversion = Some(Conversion::ToAscii);
        database.load(&file)?;
        database.conversion = None;
        database.load(database.json())?;
        Ok::<_, String>(database.stored().concat())
    };
    assert!(convert(&[]).unwrap_err().contains("NOTE and SUM share bytes"));
    assert!(convert(&["NOTE:KIND=T"]).unwrap_err().starts_with("record 2"));
    assert!(convert(&["KIND"]).unwrap_err().contains("no item KIND shares"));
    assert_eq!(convert(&["sum"]).unwrap(), b"T\xC1\xC2P\x12\x3C");
    assert_eq!(convert(&["NOTE", "SUM:KIND=P"]).unwrap(), b"TABP\x12\x3C");
}

#[test]
fn a_redefines_that_converts_alike_needs_no_decision() {
    let text = "5 DAY PIC X(4). 5 PARTS REDEFINES DAY. 7 MM PIC 99. 7 DD PIC 99.";
    let database = Database::described("4", text, &[]).unwrap();
    database.load(raw("R", b"1231")).unwrap();
    assert!(database.json().contains(r#"{"DAY":"1231"}"#));
}

#[test]
fn a_copybook_that_does_not_fit_its_segment_is_refused_or_reported() {
    assert!(Database::described("2", VARIANTS, &[]).err().unwrap().contains("has 3 bytes"));
    assert!(Database::described("(9,3)", VARIANTS, &[]).err().unwrap().contains("its two-byte"));
    assert_eq!(Database::described("5", VARIANTS, &[]).unwrap().mapping.undescribed()[0].1, 3..5);
}

#[test]
fn overlapping_dbd_fields_convert_by_the_innermost_and_a_tie_is_refused() {
    let convert = |bytes| {
        let fields = " SEGM NAME=R,BYTES=2\n FIELD NAME=ALL,START=1,BYTES=2\n FIELD NAME=N,START=1";
        let mapping = Mapping::of(&dbd(&format!("{fields},BYTES={bytes},TYPE=P")));
        let database = Database { conversion: Some(Conversion::ToAscii), ..Database::new(mapping) };
        database.load(raw("R", b"\x4C\xC1")).map(|_| database.stored().concat())
    };
    assert_eq!(convert(1).unwrap(), b"\x4CA");
    assert!(convert(2).unwrap_err().contains("ALL and N share bytes"));
}

#[test]
fn a_named_array_is_not_taken_for_text() {
    let fields = " SEGM NAME=R,BYTES=5
 FIELD NAME=(K,SEQ,U),START=1,BYTES=1
 FIELD NAME=SUMS,START=2,BYTES=4,TYPE=C,DATATYPE=ARRAY,MAXOCCURS=2";
    let mut database = Database::new(Mapping::of(&dbd(fields)));
    assert_eq!(database.mapping.undescribed()[0].1, 1..5);
    database.conversion = Some(Conversion::ToAscii);
    database.load(raw("R", b"\xC1\x12\x3C\x40\x4C")).unwrap();
    assert_eq!(database.stored(), [b"A\x12\x3C\x40\x4C"]);
}

#[test]
fn the_catalog_keywords_name_and_type_the_fields() {
    let fields = " SEGM NAME=R,BYTES=27
 FIELD NAME=(K,SEQ,U),START=1,BYTES=1,EXTERNALNAME=CUSTOMER_NUMBER
 FIELD EXTERNALNAME='A\"B',START=2,BYTES=2
 FIELD NAME=OWED,START=4,BYTES=3,DATATYPE=DECIMAL(5,2)
 FIELD NAME=BIG,START=7,BYTES=8,TYPE=C,DATATYPE=LONG
 FIELD EXTERNALNAME=RATE,START=15,BYTES=3,DATATYPE=DECIMAL(3,1)
 DFSMARSH INTERNALTYPECONVERTER=ZONEDDECIMAL
 FIELD NAME=PLACE,START=18,BYTES=4,DATATYPE=STRUCT
 FIELD EXTERNALNAME=CITY,PARENT=PLACE,START=18,BYTES=2
 FIELD EXTERNALNAME=owed,PARENT=PLACE,START=20,BYTES=2,TYPE=P
 FIELD EXTERNALNAME=YEAR,START=22,BYTES=4,DATATYPE=DATE
 DFSMARSH INTERNALTYPECONVERTER=CHAR,PATTERN='yyyy'
 FIELD EXTERNALNAME=LIST,START=26,BYTES=2,DATATYPE=ARRAY,MAXOCCURS=2";
    let host = b"\xC1\xC2\xC3\x12\x34\x5C\0\0\0\0\0\0\0\x4D\xF1\xF2\xD3\xC4\xC5\x40\x1C\
        \xF1\xF9\xF6\xF8\xC1\xC1";
    let mut database = Database::new(Mapping::of(&dbd(fields)));
    assert_eq!(database.mapping.undescribed()[0].1, 25..27);
    database.conversion = Some(Conversion::ToAscii);
    database.load(raw("R", host)).unwrap();
    database.conversion = None;
    let expected = concat!(
        r#"{"segment":"R","fields":{"CUSTOMER_NUMBER":"A","A_B":"BC","OWED":123.45,"BIG":77,"#,
        r#""RATE":-12.3,"CITY":"DE","OWED@20":401,"YEAR":"1968","@26":"\u00C1\u00C1"}}"#,
    );
    assert_eq!(database.json().trim_end(), expected);
    database.conversion = Some(Conversion::ToEbcdic);
    database.load(expected).unwrap();
    assert_eq!(database.stored(), [host]);
}
