//! The formats that need no source: lines of text above two lines for input.

use std::sync::LazyLock;

use downey_config::mfs::Formats;
use downey_config::{Depth, Name, Source, read_sources};

use crate::stream::{Writer, command};

/// The MOD for output that names none.
pub const DEFAULT_MOD: Name = Name::new("DFSMO2");
/// The MOD for a system message.
pub const SYSTEM_MOD: Name = Name::new("DFSMO1");
/// The MOD that asks for a user and a password.
pub const SIGN_ON_MOD: Name = Name::new("DFS3649");
/// The MOD whose text goes in the display area of the master terminal.
pub const MASTER_MOD: Name = Name::new("DFSMTO");
/// The field that says what else there is to see.
pub const STATUS: Name = Name::new("STATUS");
/// The lines of text on a page.
const LINES: usize = 22;
/// The same, on the master terminal.
const DISPLAY_LINES: usize = 10;
pub const COLUMNS: usize = 79;

const SCREENS: &str = "\
DFSDF1 FMT
 DEV TYPE=(3270,2),DSCA=X'00A0',PFK=(KEY,1='/FORMAT ',11=NEXTMSGP)
 DPAGE CURSOR=((23,2)),FILL=X'00'
 DO 22
LINE DFLD POS=(1,2),LTH=79,ATTR=PROT
 ENDDO
FIRST DFLD POS=(23,2),LTH=79,EATTR=HUL
SECOND DFLD POS=(24,2),LTH=62,EATTR=HUL
STATUS DFLD POS=(24,66),LTH=15,ATTR=(PROT,HI)
 FMTEND
DFSMI1 MSG SOR=DFSDF1
 MFLD KEY,LTH=8,FILL=NULL
 MFLD FIRST,LTH=79,FILL=NULL
 SEG
 MFLD SECOND,LTH=62,FILL=NULL
 MSGEND
DFSMI2 MSG SOR=DFSDF1
 MFLD KEY,LTH=8,FILL=NULL
 MFLD FIRST,LTH=79,FILL=NULL
 MFLD SECOND,LTH=62,FILL=NULL
 MSGEND
DFSDF3 FMT
 DEV TYPE=(3270,2),DSCA=X'00A0',SYSMSG=STATUS,PFK=(KEY,1='/FORMAT ')
 DPAGE CURSOR=((23,2)),FILL=X'00'
CLOCK DFLD POS=(1,2),LTH=17,ATTR=(PROT,HI)
SYSTEM DFLD POS=(1,72),LTH=8,ATTR=(PROT,HI)
 DO 9
NOTE DFLD POS=(2,2),LTH=79,ATTR=PROT
 ENDDO
RULE DFLD POS=(11,2),LTH=79,ATTR=PROT
 DO 10
LINE DFLD POS=(12,2),LTH=79,ATTR=PROT
 ENDDO
STATUS DFLD POS=(22,2),LTH=79,ATTR=(PROT,HI)
FIRST DFLD POS=(23,2),LTH=79,EATTR=HUL
SECOND DFLD POS=(24,2),LTH=78,EATTR=HUL
 FMTEND
DFSMTI MSG SOR=DFSDF3
 MFLD KEY,LTH=8,FILL=NULL
 MFLD FIRST,LTH=79,FILL=NULL
 MFLD SECOND,LTH=78,FILL=NULL
 MSGEND
DFSDF2 FMT
 DEV TYPE=(3270,2),DSCA=X'00A0',SYSMSG=TEXT
 DPAGE CURSOR=((4,13))
 DFLD 'DFS3649A /SIGN COMMAND REQUIRED FOR',POS=(1,2),ATTR=HI
NODE DFLD POS=(1,38),LTH=8,ATTR=(PROT,HI)
 DFLD 'USERID:',POS=(4,2)
USER DFLD POS=(4,13),LTH=8,EATTR=HUL
 DFLD 'PASSWORD:',POS=(6,2)
SECRET DFLD POS=(6,13),LTH=100,ATTR=NODISP
TEXT DFLD POS=(22,2),LTH=239,ATTR=(PROT,HI)
 FMTEND
DFS3649 MSG TYPE=OUTPUT,SOR=DFSDF2,NXT=DFS3649I
 MFLD (NODE,LTNAME)
 MSGEND
DFS3649I MSG SOR=DFSDF2
 MFLD '/SIGN ON '
 MFLD (USER,'?'),LTH=9
 MFLD SECRET,LTH=100,FILL=NULL
 MSGEND
";

const MODS: [(&str, &str); 6] = [
    ("DFSMO1", "DFSMI1"),
    ("DFSMO2", "DFSMI2"),
    ("DFSMO3", "DFSMI2"),
    ("DFSMO4", "DFSMI1"),
    ("DFSMO5", "DFSMI2"),
    ("DFSDSP01", "DFSMI2"),
];

pub static FORMATS: LazyLock<std::sync::Arc<Formats>> = LazyLock::new(|| {
    let text_mod = |name: &str, format: &str, next: &str, count: usize| {
        let lines = (1..=count).map(|line| format!(" SEG\n MFLD LINE{line:02},LTH={COLUMNS}\n"));
        let lines: String = lines.collect();
        format!("{name} MSG TYPE=OUTPUT,SOR={format},NXT={next},PAGE=YES\n{lines} MSGEND\n")
    };
    let mods = MODS.map(|(name, next)| text_mod(name, "DFSDF1", next, LINES)).concat();
    let master = text_mod(MASTER_MOD.as_str(), "DFSDF3", "DFSMTI", DISPLAY_LINES);
    let source = Source::new("built-in formats", [SCREENS, &mods, &master].concat());
    let report = read_sources(&[source], Depth::Full);
    assert!(report.problems.is_empty(), "{}", report.render(false));
    report.definitions.formats
});

/// Whether `name` is one of the MODs that show any text.
pub fn shows_text(name: Name) -> bool {
    name == MASTER_MOD || MODS.iter().any(|(own, _)| *own == name.as_str())
}

/// `segments` as lines of at most `width`, which end at a blank where they can.
pub fn wrapped(segments: &[Vec<u8>], width: usize) -> Vec<Vec<u8>> {
    let mut lines = Vec::new();
    for line in segments.iter().flat_map(|segment| segment.split(|&byte| byte == b'\n')) {
        let mut rest = line.trim_ascii_end();
        while rest.len() > width {
            let blank = rest[..=width].iter().rposition(|&byte| byte == b' ');
            let (line, after) = rest.split_at(blank.filter(|&at| at > width / 2).unwrap_or(width));
            lines.push(line.into());
            rest = after.strip_prefix(b" ").unwrap_or(after);
        }
        lines.push(rest.into());
    }
    lines
}

/// A write that shows only `text`, for a terminal that gets no session.
pub fn notice(text: &str) -> Vec<u8> {
    let mut writer = Writer::new(command::ERASE_WRITE, command::UNLOCK);
    for mut line in wrapped(&[text.into()], COLUMNS).into_iter().take(LINES) {
        line.resize(COLUMNS + 1, b' ');
        writer.text(&line);
    }
    writer.0
}
