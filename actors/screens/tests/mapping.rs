use downey_config::Name;
use downey_screens::Action;
use downey_screens::stream::Aid;

use crate::support::Desk;

/// A format, whose `DPAGE` has `fill`, with a MOD `O` and a MID `I` that have these statements.
fn form(fill: &str, output: &str, input: &str) -> Desk {
    Desk::new(&format!(
        "F FMT\n DEV TYPE=(3270,2),SYSMSG=NOTE,PFK=(KEY,3='END',4=NEXTMSG)\n \
         DPAGE CURSOR=((1,8,SPOT)),FILL={fill}\n DFLD 'NAME',POS=(1,2)\n\
         A DFLD POS=(1,8),LTH=6\nB DFLD POS=(2,8),LTH=6,ATTR=NUM,EATTR=RED\n\
         NOTE DFLD POS=(24,61),LTH=20,ATTR=PROT\n FMTEND\n\
         O MSG TYPE=OUTPUT,SOR=F,NXT=I{output}\n MSGEND\nI MSG SOR=F,NXT=O{input}\n MSGEND\n"
    ))
}

const BOTH: &str = "\n MFLD A,LTH=6\n MFLD B,LTH=6";

fn input_of(fields: &str, typed: &[(u16, u16, &str)], key: &str) -> Vec<Vec<u8>> {
    let mut desk = form("PT", BOTH, fields);
    desk.show("O", &[]);
    let input = desk.enter(typed, key);
    assert_eq!(input.next, Some(Name::new("O")));
    input.segments
}

#[test]
fn input_is_justified_filled_and_cut() {
    let (a, b) = ((1, 8, "abcde"), (2, 8, "42"));
    let cases: [(&str, &[u8]); 8] = [
        ("A,LTH=7", b"abcde  "),
        ("A,LTH=3", b"abc"),
        ("A,LTH=3,JUST=R", b"cde"),
        ("B,LTH=4,JUST=R,FILL=C'0'", b"0042"),
        ("B,LTH=4,FILL=X'5C'", b"42**"),
        ("B,LTH=4,FILL=NULL", b"42"),
        ("A,LTH=(3,2)", b"cd"),
        ("B,LTH=5,ATTR=YES", b"  42 "),
    ];
    for (field, expected) in cases {
        assert_eq!(input_of(&format!("\n MFLD {field}"), &[a, b], "ENTER"), [expected], "{field}");
    }
}

#[test]
fn literals_keys_and_the_cursor_reach_the_program() {
    let fields = "\n MFLD 'T '\n MFLD (KEY,'GO'),LTH=3\n MFLD (A,'NONE')\n MFLD SPOT,LTH=4";
    assert_eq!(input_of(fields, &[], "ENTER"), [b"T GO NONE\0\x01\0\x08"]);
    assert_eq!(input_of(fields, &[(1, 8, "X")], "PF3"), [b"T ENDX   \0\x01\0\x08"]);
}

#[test]
fn options_two_and_three_leave_out_what_was_not_typed() {
    let segments =
        "\n MFLD 'T '\n SEG\n MFLD A,LTH=2\n SEG\n MFLD LTH=1\n MFLD B,LTH=3\n SEG\n MFLD A";
    let input = |option| input_of(&format!(",OPT={option}{segments}"), &[(2, 8, "x")], "ENTER");
    assert_eq!(input(1), [&b"T "[..], b"  ", b" x  ", b" "]);
    assert_eq!(input(2), [&b"T "[..], b"\x1A", b" x  "]);
    assert_eq!(input(3), [&b"T "[..], b"\0\x03\0\x07\0\x05X  "]);

    let mut desk = form("PT", &format!(",OPT=3{BOTH}"), "");
    desk.show("O", &[b"\0\x01\0\x06\0\x0A12\0\x05\0\x04Z"]);
    assert_eq!(desk.text(), "NAME|Z|12");
}

#[test]
fn each_fill_treats_old_data_its_own_way() {
    for (fill, expected) in [
        ("PT", "NAME|X|222222"),
        ("NULL", "NAME|X11111|222222"),
        ("C'.'", "NAME|X.....|......"),
        ("NONE", "NAME|X"),
    ] {
        let mut desk = form(fill, BOTH, "");
        assert_eq!(desk.show("O", &[b"111111222222"])[0], 0xF5);
        assert_eq!(desk.show("O", &[b"X\x1A"])[0], 0xF1);
        assert_eq!(desk.text(), expected, "{fill}");
    }
}

#[test]
fn attributes_are_bytes_or_text() {
    let mut desk = form("PT", "\n MFLD B,LTH=8,ATTR=(YES,2)", "");
    desk.show("O", &[b"\0\xA8\xC1\xF2\xC2\x0012"]);
    let field = desk.field(2, 8);
    assert!(field.is_protected && field.is_bright && field.is_numeric);
    assert_eq!((field.highlight, field.colour, desk.display.cursor), (Some("reverse"), None, 7));
    desk.show("O", &[b"{IB4B612"]);
    let field = desk.field(2, 8);
    assert!(field.is_bright && !field.is_numeric && !field.is_protected);
    assert_eq!((field.colour, desk.display.cursor), (Some("yellow"), field.address));
    for attributes in [b"\xC2\xF6\0\0\0\xC8", b"\0\xC8\x03\x8FB6"] {
        desk.show("O", &[attributes]);
        let field = desk.field(2, 8);
        assert!(field.is_bright && !field.is_numeric && field.colour == Some("yellow"));
    }
    desk.show("O", &[b"      12"]);
    let field = desk.field(2, 8);
    assert!(field.is_numeric && !field.is_bright && field.colour == Some("red"));
}

#[test]
fn the_cursor_skips_a_literal_unless_it_is_alpha() {
    let mut desk = Desk::new(
        "F FMT\n DEV TYPE=(3270,2)\n DFLD '/',POS=(1,2),ATTR=HI\n DFLD '-',POS=(1,4),ATTR=ALPHA\n \
         FMTEND\nO MSG TYPE=OUTPUT,SOR=F\n MSGEND\n",
    );
    desk.show("O", &[]);
    let looks =
        [2, 4].map(|column| desk.field(1, column)).map(|it| (it.is_protected, it.is_numeric));
    assert_eq!(looks, [(true, true), (true, false)]);
}

#[test]
fn the_system_fills_in_its_literals_and_obeys_the_sca() {
    let mut desk =
        form("PT", "\n MFLD (,SCA)\n MFLD (A,DATE1)\n MFLD (B,LTSEQ)\n MFLD (NOTE,TIME)", "");
    desk.show("O", &[b"\0\x94"]);
    assert_eq!(desk.text(), "NAME|24.060|00007|13:05:09");
    assert!(desk.display.has_rung && desk.station.takes_output());
    assert_eq!(desk.show("O", &[b"\0\xC0"])[0], 0xF5);
    assert!(!desk.station.takes_output());
}

#[test]
fn a_system_message_leaves_what_was_typed() {
    let mut desk = form("PT", BOTH, BOTH);
    desk.show("O", &[]);
    desk.enter(&[(1, 8, "KEPT")], "ENTER");
    desk.tell("DFS065 THIS TAKES TWO LINES");
    assert_eq!(desk.text(), "NAME|KEPT|DFS065 THIS TAKES +");
    desk.press(&[], "ENTER");
    assert_eq!(desk.text(), "NAME|KEPT|TWO LINES");
    assert_eq!(desk.enter(&[], "ENTER").segments, [b"KEPT        "]);
    desk.show("O", &[]);
    assert_eq!(desk.text(), "NAME|KEPT");
    assert_eq!(desk.press(&[], "PF4"), Action::Next);
}

#[test]
fn missing_blocks_are_named() {
    let source = "F FMT\n DEV TYPE=3270-A4\nA DFLD POS=(43,2),LTH=4\n FMTEND\n\
                  O MSG TYPE=OUTPUT,SOR=F,NXT=GONE\n MFLD A,LTH=4\n MSGEND\n";
    let mut small = Desk::new(source);
    small.show("NONE", &[]);
    assert_eq!(small.text(), "DFS057I REQUESTED BLOCK NOT AVAILABLE: NONE RC = 04");
    small.show("O", &[]);
    assert_eq!(small.text(), "DFS057I REQUESTED BLOCK NOT AVAILABLE: F RC = 04");
    let mut large = Desk::of_kind("IBM-3278-4", source);
    large.show("O", &[b"LOW"]);
    assert_eq!(large.field(43, 2).text, "LOW");
    large.press(&[], "ENTER");
    assert!(large.text().starts_with("DFS258"), "{}", large.text());
}

#[test]
fn a_cleared_screen_takes_plain_input() {
    let mut desk = form("PT", BOTH, BOTH);
    desk.show("O", &[]);
    assert!(matches!(desk.press(&[], "CLEAR"), Action::Clear(_)));
    let input = desk.enter(&[(1, 1, " balance 7")], "ENTER");
    assert_eq!((input.segments, input.option), (vec![b"balance 7".to_vec()], 0));
    desk.tell("DFS064");
    assert_eq!(desk.enter(&[(23, 2, "MENU")], "PF1").segments, [b"/FORMAT MENU"]);
    desk.display.write(&desk.station.ask_for_user(&desk.around)).unwrap();
    let input = desk.enter(&[(4, 13, "CLERK"), (6, 13, "Secret")], "ENTER");
    assert_eq!(input.segments, [b"/SIGN ON CLERK    Secret"]);
}

#[test]
fn data_never_becomes_orders_and_no_record_panics() {
    let mut rng = fastrand::Rng::with_seed(3270);
    for option in 1..=3 {
        let fields = format!(",OPT={option}\n MFLD A,LTH=9,JUST=R\n MFLD B,LTH=9");
        let mut desk = form("X'11'", &fields, &fields);
        for _ in 0..300 {
            let mut bytes =
                |most| Vec::from_iter((0..rng.usize(..most)).map(|_| rng.u8(..) >> rng.u8(..8)));
            let (data, record) = ([&[0, 1][..], &bytes(30)].concat(), bytes(12));
            desk.show("O", &[&data]);
            let spans = desk.display.spans().into_iter();
            assert_eq!(
                Vec::from_iter(spans.map(|it| (it.address, it.length))),
                [(1, 4), (7, 6), (87, 6)]
            );
            let record = [&desk.display.press(Aid::Enter)[..rng.usize(..4)], &record].concat();
            if let Ok(Action::Write(write) | Action::Clear(write)) =
                desk.station.press(&record, &desk.around)
            {
                desk.display.write(&write).unwrap();
            }
        }
    }
}
