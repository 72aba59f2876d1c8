//! A deck means the same however it was saved.

use super::{LIBRARY, clean};

fn each_line(change: impl Fn(usize, &str) -> String) -> String {
    LIBRARY.lines().enumerate().map(|(number, line)| change(number, line)).collect()
}

fn numbered(end: &str) -> String {
    each_line(|number, line| format!("{line:72}{:08}{end}", number * 10))
}

/// Code page 037, from its own table rather than the reader's.
fn ebcdic(text: &str, line_end: u8) -> Vec<u8> {
    let runs = [('A', 0xC1), ('J', 0xD1), ('S', 0xE2), ('a', 0x81), ('j', 0x91), ('s', 0xA2)];
    let encode = |character: char| match character {
        '\n' => line_end,
        '0'..='9' => 0xF0 + (character as u8 - b'0'),
        _ if character.is_ascii_alphabetic() => {
            let (first, code) = runs.iter().rfind(|(first, _)| *first <= character).unwrap();
            code + (character as u8 - *first as u8)
        }
        _ => {
            b"\x40\x4D\x5B\x5C\x5D\x61\x6B\x6D\x7B\x7C\x7D\x7E\x0D"
                [" ($*)/,_#@'=\r".find(character).unwrap()]
        }
    };
    text.chars().map(encode).collect()
}

/// Puts a tab for the blanks before each tab stop, as `unexpand` does.
fn tabbed(line: &str) -> String {
    let stop = |chunk: &[u8]| {
        let chunk = str::from_utf8(chunk).unwrap();
        let full = chunk.len() == 8 && chunk.ends_with("  ");
        if full { format!("{}\t", chunk.trim_end()) } else { chunk.to_owned() }
    };
    line.as_bytes().chunks(8).map(stop).collect::<String>() + "\n"
}

#[test]
fn every_form_gives_the_same_definitions() {
    let utf16 = format!("\u{FEFF}{LIBRARY}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let job = format!(
        "//GEN JOB (1),\n//  CLASS=A\n//CLEAN EXEC PGM=IDCAMS\n//SYSIN DD *\n DELETE OLD.LIB\n/*\n\
         //* THE SOURCE\n//C.SYSIN DD *\n{LIBRARY}/*\n//L.SYSIN DD *\n NAME BOOKDB(R)\n\
         //ACB.SYSIN DD *\n BUILD PSB=ALL\n//\n"
    );
    let forms: [(&str, Vec<u8>); 18] = [
        ("CRLF", LIBRARY.replace('\n', "\r\n").into()),
        ("CR", LIBRARY.replace('\n', "\r").into()),
        ("NEL", LIBRARY.replace('\n', "\u{85}").into()),
        ("no last line end", LIBRARY.trim_end().into()),
        ("BOM", format!("\u{FEFF}{LIBRARY}").into()),
        ("Ctrl-Z", format!("{LIBRARY}\x1A").into()),
        ("UTF-16", utf16),
        ("Latin-1", [b"* caf\xE9\n", LIBRARY.as_bytes()].concat()),
        ("wide characters in a remark", LIBRARY.replace("IT'S A REMARK", "ÇA, C'EST ÉTÉ").into()),
        ("lower case", LIBRARY.to_lowercase().into()),
        ("tabs", each_line(|_, line| tabbed(line)).into()),
        ("sequence numbers", numbered("\n").into()),
        ("records", numbered("").into()),
        ("JCL", job.into()),
        ("library members", LIBRARY.replace(" END\n", " END\n./ ADD NAME=NEXT\n").into()),
        ("EBCDIC records", ebcdic(&numbered(""), 0)),
        ("EBCDIC with NL", ebcdic(LIBRARY, 0x15)),
        ("EBCDIC with CRLF", ebcdic(&numbered("\r\n"), 0x25)),
    ];
    let expected = clean(LIBRARY);
    for (form, bytes) in forms {
        let report = super::read(bytes);
        assert!(report.problems.is_empty(), "{form}:\n{}", report.render(false));
        assert_eq!(report.definitions, expected, "{form}");
    }
}

#[test]
fn operands_may_split_anywhere_in_column_71() {
    let operands = "NAME=(K,SEQ,U),REMARKS='a, (b''s)   c',START=12,BYTES=34";
    let dbd = |field| format!(" DBD NAME=D,ACCESS=HDAM\n SEGM NAME=S,BYTES=99\n{field}\n DBDGEN\n");
    let expected = clean(dbd(format!(" FIELD {operands}")));
    for cut in 0..=operands.len() {
        let (head, tail) = operands.split_at(cut);
        let field = format!(" FIELD {head:>64}*\n{:15}{tail}", "");
        assert_eq!(clean(dbd(field)), expected, "cut after {head}");
    }
}

#[test]
fn a_long_comment_swallows_its_continuation_but_no_macro() {
    let (stars, margin) = ("*".repeat(80), " ".repeat(15));
    let deck = format!("{stars}\n{margin}more of it\n{stars}\n{margin}APPLCTN GPSB=KEPT\n");
    assert_eq!(clean(deck), clean(" APPLCTN GPSB=KEPT\n"));
}

#[test]
fn a_continuation_may_be_indented_with_tabs() {
    let deck = format!("{:71}X\n\t\tSCHDTYP=PARALLEL\n", " APPLCTN GPSB=P,");
    assert_eq!(clean(deck), clean(" APPLCTN GPSB=P,SCHDTYP=PARALLEL\n"));
}
