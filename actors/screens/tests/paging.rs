use downey_screens::Action;

use crate::support::Desk;

const PAGES: &str = "\
KEYS TABLE
 IF LENGTH,EQ,0,NOFUNC
 IF DATA,=,'N',NEXTLP
 IF DATA,GE,'0',PAGEREQ
 TABLEEND
F FMT
 DEV TYPE=(3270,2),SYSMSG=NOTE,DSCA=X'00A0'
HEAD DPAGE MULT=YES
A DFLD POS=(1,2),LTH=4
B DFLD POS=(1,2,2),LTH=4
ROWS DPAGE
A DFLD POS=(1,2),LTH=4,ATTR=PROT
NUMBER DFLD POS=(2,2),LTH=4,ATTR=PROT
NOTE DFLD POS=(3,2),LTH=60,ATTR=PROT
ASK DFLD POS=(4,2),LTH=4
GO DFLD POS=(5,2),LTH=4,OPCTL=KEYS
 FMTEND
O MSG TYPE=OUTPUT,SOR=F,PAGE=YES,NXT=I
 LPAGE SOR=HEAD,COND=(KIND,EQ,'H')
KIND MFLD LTH=1
 MFLD A,LTH=4
 SEG
 MFLD B,LTH=4
 LPAGE SOR=ROWS,PROMPT=(NOTE,'LAST')
 MFLD A,LTH=4
 MFLD (NUMBER,LPAGENO)
 MSGEND
I MSG SOR=F
 LPAGE SOR=HEAD
 MFLD A,LTH=4
 MFLD B,LTH=4
 LPAGE SOR=ROWS
 MFLD 'T '
 MFLD ASK,LTH=4
 MSGEND
";

fn report() -> Desk {
    let mut desk = Desk::new(PAGES);
    desk.show("O", &[b"Hone", b"two", b"r2", b"r3", b"r4"]);
    desk
}

#[test]
fn pa1_goes_through_physical_and_logical_pages_and_round() {
    let mut desk = report();
    let mut seen = vec![desk.text()];
    for _ in 0..6 {
        assert!(matches!(desk.press(&[], "PA1"), Action::Write(_)));
        seen.push(desk.text());
    }
    let past = "r4|0004|DFS223 THAT WAS THE LAST PAGE; PA1 SHOWS THE FIRST";
    assert_eq!(seen, ["one", "two", "r2|0002", "r3|0003", "r4|0004|LAST", past, "one"]);
    assert_eq!(desk.press(&[], "PA2"), Action::Next);
    assert_eq!(desk.press(&[], "PA3"), Action::NextOrNone);
}

#[test]
fn pages_are_asked_for_by_number_and_by_table() {
    let mut desk = report();
    desk.press(&[], "CLEAR");
    for (line, column, request, expected) in [
        (1, 1, "=L", "r4|0004|LAST"),
        (4, 2, "=-2", "r2|0002"),
        (4, 2, "=", "r3|0003"),
        (5, 2, "2", "r2|0002"),
        (5, 2, "n", "r3|0003"),
        (4, 2, "=+5", "r3|0003|DFS223 PAGE 8 IS NOT IN THIS MESSAGE OF 4|=+5"),
    ] {
        desk.press(&[(line, column, request)], "ENTER");
        assert_eq!(desk.text(), expected, "{request}");
    }
    assert_eq!(desk.enter(&[(4, 2, "=X")], "ENTER").segments, [b"T =X  "]);
    assert_eq!(desk.press(&[], "PA1"), Action::Next);
}

#[test]
fn one_input_spans_physical_pages() {
    let mut desk = report();
    desk.press(&[(1, 2, "AA")], "ENTER");
    assert_eq!(desk.enter(&[(1, 2, "BB")], "ENTER").segments, [b"AA  BB  "]);
}

#[test]
fn plain_text_is_wrapped_and_paged() {
    let mut desk = Desk::new("");
    let long = "word ".repeat(20);
    desk.show("DFSMO2", &[long.as_bytes(); 12]);
    assert!(desk.text().ends_with("word|MORE: PA1") && desk.station.has_unseen_pages());
    desk.press(&[], "ENTER");
    assert_eq!(desk.text().matches("word").count(), 20);
    assert_eq!(desk.press(&[], "PA1"), Action::Next);
}

fn log(desk: &mut Desk, text: &str) {
    let write = desk.station.log(vec![text.into()], &desk.around);
    desk.display.write(&write).unwrap();
    assert!(desk.station.takes_output());
}

/// The texts of these lines.
fn lines(desk: &Desk, numbers: [u16; 4]) -> [String; 4] {
    numbers.map(|line| {
        let mut spans = desk.display.spans().into_iter();
        spans.find(|it| it.address == desk.address(line, 2)).map(|it| it.text).unwrap_or_default()
    })
}

#[test]
fn the_masters_messages_scroll_above_a_display_that_stays() {
    let mut desk = Desk::new("");
    for number in 1..=30 {
        log(&mut desk, &number.to_string());
        assert!(number > 1 || desk.display.type_in(desk.address(23, 2), "/DIS A"));
    }
    assert!(desk.text().starts_with("24/02/29 13:05:09|IMS1"), "{}", desk.text());
    assert_eq!(lines(&desk, [2, 10, 12, 22]), ["22", "30", "", ""]);
    assert_eq!(desk.enter(&[], "ENTER").segments, [b"/DIS A"]);

    let rows = (1..=25).map(|row| format!("ROW {row}").into()).collect();
    desk.display.write(&desk.station.present(rows, &desk.around)).unwrap();
    assert_eq!(lines(&desk, [12, 21, 22, 23]), ["ROW 1", "ROW 10", "MORE: PA1", ""]);
    desk.press(&[], "PA1");
    log(&mut desk, "31");
    assert_eq!(lines(&desk, [10, 12, 21, 22]), ["31", "ROW 11", "ROW 20", "MORE: PA1"]);
    desk.press(&[(23, 2, "=9")], "ENTER");
    assert!(desk.field(22, 2).text.starts_with("DFS223"));
    desk.press(&[(23, 2, "=L")], "ENTER");
    assert_eq!(lines(&desk, [10, 12, 21, 22]), ["31", "ROW 21", "", ""]);

    desk.press(&[], "PA2");
    desk.display.write(&desk.station.unlock()).unwrap();
    assert!(desk.display.type_in(desk.address(23, 2), "/STO REG 1"));
    log(&mut desk, "32");
    assert_eq!(lines(&desk, [9, 10, 12, 21]), ["31", "32", "ROW 21", ""]);
    assert_eq!(desk.enter(&[], "ENTER").segments, [b"/STO REG 1"]);
    log(&mut desk, "DONE");
    assert_eq!(lines(&desk, [9, 10, 12, 23]), ["32", "DONE", "ROW 1", ""]);

    // The next user sees nothing of this one's.
    desk.station.ask_for_user(&desk.around);
    log(&mut desk, "NEW");
    assert_eq!(lines(&desk, [2, 3, 10, 12]), ["NEW", "", "", ""]);
}
