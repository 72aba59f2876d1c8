//! Every macro and its keywords. A keyword that no parser asks for, and that is not among the
//! gaps, describes only IBM's storage, hardware or catalog.

use std::collections::HashMap;
use std::sync::LazyLock;

use Family::{Assembler, Dbd, Mfs, Psb, Stage1};
use Operands::{Keywords, Mixed, Unread};

use crate::report::nearest;

/// The kind of member that a macro belongs in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Dbd,
    Psb,
    Stage1,
    Mfs,
    /// Assembler instructions, which may stand anywhere.
    Assembler,
}

/// What may follow a macro's name.
#[derive(Debug, Clone, Copy)]
pub enum Operands {
    /// These keywords, separated by blanks. `A|B` gives `A` a second spelling.
    Keywords(&'static str),
    /// These keywords, and operands without one.
    Mixed(&'static str),
    /// Anything, since it is not read.
    Unread,
}

#[derive(Debug)]
pub struct Macro {
    pub name: &'static str,
    pub family: Family,
    pub operands: Operands,
}

type Spellings = Vec<(&'static str, &'static str)>;

/// The table by macro name, with its keyword lists taken apart.
static INDEX: LazyLock<HashMap<&str, (&Macro, Spellings)>> =
    LazyLock::new(|| MACROS.iter().map(|known| (known.name, (known, spell(known)))).collect());

impl Macro {
    /// Each spelling of each keyword, with the keyword.
    pub fn spellings(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        INDEX[self.name].1.iter().copied()
    }
}

fn spell(known: &Macro) -> Spellings {
    let (Keywords(list) | Mixed(list)) = known.operands else { return Vec::new() };
    let spell = |entry: &'static str| {
        let keyword = entry.split_once('|').map_or(entry, |(first, _)| first);
        entry.split('|').map(move |spelling| (spelling, keyword))
    };
    list.split_ascii_whitespace().flat_map(spell).collect()
}

pub fn find(name: &str) -> Option<&'static Macro> {
    INDEX.get(name).map(|(known, _)| *known)
}

/// The macro that was probably meant: by its spelling, or failing that by its keywords. Inside a
/// DBD or PSB only their own macros are offered, since any other would end the member.
pub fn guess(name: &str, keywords: &[&str], place: Family) -> Option<&'static Macro> {
    let suits =
        |family| family == place || family == Assembler || (place == Stage1 && family != Mfs);
    let candidates = || MACROS.iter().filter(|known| suits(known.family));
    let takes_all = |known: &&Macro| {
        keywords.iter().all(|word| known.spellings().any(|(spelling, _)| spelling == *word))
    };
    let spelt = nearest(name, candidates().map(|known| known.name)).and_then(find);
    spelt.or_else(|| candidates().find(takes_all).filter(|_| keywords.len() > 1))
}

const fn row(name: &'static str, family: Family, operands: Operands) -> Macro {
    Macro { name, family, operands }
}

#[rustfmt::skip]
const MACROS: &[Macro] = &[
    row("DBD", Dbd, Keywords("NAME ACCESS RMNAME PSNAME EXIT VERSION DBVER PASSWD DATXEXIT \
        FPINDEX COLLATE ENCODING REMARKS")),
    row("DATASET", Dbd, Mixed("DD1 DD2 OVFLW SIZE BLOCK SCAN FRSPC SEARCHA DEVICE MODEL RECFM \
        RECORD REL REMARKS")),
    row("AREA", Dbd, Keywords("DD1 SIZE UOW ROOT DEVICE MODEL REMARKS")),
    row("SEGM", Dbd, Keywords("NAME PARENT BYTES RULES POINTER|PTR SOURCE TYPE SSPTR COMPRTN \
        EXIT FREQ DSGROUP EXTERNALNAME ENCODING REMARKS")),
    row("FIELD", Dbd, Keywords("NAME START BYTES TYPE EXTERNALNAME DATATYPE PARENT REDEFINES \
        CASENAME DEPENDSON MINOCCURS MAXOCCURS MAXBYTES STARTAFTER RELSTART REMARKS")),
    row("LCHILD", Dbd, Keywords("NAME POINTER|PTR PAIR INDEX RULES RKSIZE MULTISEG REMARKS")),
    row("XDFLD", Dbd, Keywords("NAME SEGMENT SRCH SUBSEQ DDATA CONST NULLVAL EXTRTN PSELRTN \
        PSELOPT EXTERNALNAME REMARKS")),
    row("DFSMARSH", Dbd, Keywords("ENCODING INTERNALTYPECONVERTER USERTYPECONVERTER ISSIGNED \
        OVERFLOW PATTERN PROPERTIES URL REMARKS")),
    row("DFSMAP", Dbd, Keywords("NAME DEPENDINGON REMARKS")),
    row("DFSCASE", Dbd, Keywords("NAME CASEID CASEIDTYPE MAPNAME REMARKS")),
    row("DBDGEN", Dbd, Unread),

    row("PCB", Psb, Keywords("TYPE NAME DBDNAME LTERM PCBNAME PROCOPT KEYLEN POS PROCSEQ \
        PROCSEQD PSELOPT ACCESS LIST SB VIEW DBVER MODIFY EXPRESS ALTRESP SAMETRM EXTERNALNAME \
        REMARKS")),
    row("SENSEG", Psb, Mixed("NAME PARENT PROCOPT INDICES SSPTR REMARKS")),
    row("SENFLD", Psb, Keywords("NAME START REPLACE|REPL REMARKS")),
    row("PSBGEN", Psb, Keywords("PSBNAME LANG CMPAT IOASIZE SSASIZE IOEROPN MAXQ LOCKMAX OLIC \
        GSROLBOK DBLEVEL REMARKS")),

    row("TRANSACT", Stage1, Mixed("CODE PRTY MSGTYPE PROCLIM PARLIM MAXRGN MODE SCHD SERIAL SPA \
        INQUIRY|INQ EDIT SEGNO SEGSIZE FPATH AOI DCLWA EXPRTIME SYSID ROUTING TRANSTAT")),
    row("APPLCTN", Stage1, Mixed("PSB GPSB LANG PGMTYPE SCHDTYP FPATH SYSID TRANSTAT IQF")),
    row("DATABASE", Stage1, Mixed("DBD ACCESS")),
    row("RTCODE", Stage1, Keywords("CODE INQUIRY|INQ")),
    row("NAME", Stage1, Mixed("EDIT COMPT ICOMPT OUTPUT")),
    row("TYPE", Stage1, Keywords(TERMINAL)),
    row("TERMINAL", Stage1, Keywords(TERMINAL)),
    row("MSPLINK", Stage1, Keywords("TYPE NAME BUFSIZE SESSION BACKUP DDNAME ADDR MODETBL \
        OPTIONS LCLICON LCLPLKID MSCVGR")),
    row("MSLINK", Stage1, Keywords("PARTNER MSPLINK OPTIONS BACKUP MODETBL")),
    row("MSNAME", Stage1, Keywords("SYSID")),
    row("IMSCTRL", Stage1, Keywords("SYSTEM IMSID MAXREGN MAXCLAS MAXIO DCLWA ETOFEAT CMDMCS \
        CMDCHAR DBRC DBRCNM DLINM DESC MCS MSVID HSB IRLM IRLMNM NAMECHK GSGNAME TMINAME RSRFEAT \
        MODBLKS")),
    row("IMSCTF", Stage1, Keywords("APNDG CORE CPLOG DISKLOG DYLOG LOG PRDR RDS SVCNO")),
    row("IMSGEN", Stage1, Keywords("ASM ASMPRT ASMOPT JCL JOBCTL LKPRT LKSIZE LKRGN MACLIB \
        MACSYS MODGEN MFSDFMT MFSTEST NODE OBJDSET ONEJOB PAGE PROCLIB PRTY PSWD SCEERUN SCL \
        SCSQLOAD SECCNT SUFFIX SURVEY SYSMSG TERMNL UJCL1 UJCL2 UJCL3 UJCL4 UJCL5 UMAC0 UMAC1 \
        UMAC2 UMAC3 UPDTPRT USERLIB CSSLIB DSFFCDS")),
    row("COMM", Stage1, Keywords("AOEXIT APPLID COPYLOG EDTNAME FESEXIT MFSEXIT OPTIONS PASSWD \
        RECANY SECCNT SIMEXIT")),
    row("SECURITY", Stage1, Keywords("TYPE SECLVL SECCNT PASSWD TERMNL TRANCMD RCLASS")),
    row("BUFPOOLS", Stage1, Keywords("PSB PSBW SASPSB DMB DBASE EPCB FORMAT FRE COMM GENERAL \
        EMHB")),
    row("MSGQUEUE", Stage1, Keywords("DSETS RECLNG BUFFERS SHUTDWN MRQPSBN")),
    row("FPCTRL", Stage1, Keywords("BFALLOC OTHREAD")),
    row("SPAREA", Stage1, Keywords("CORE DASD")),
    row("LINEGRP", Stage1, Keywords("DDNAME UNITYPE CODE EDIT FEAT")),
    row("LINE", Stage1, Keywords("ADDR BUFSIZE FEAT MODE MODEL RESP BACKUP")),
    row("CTLUNIT", Stage1, Keywords("ADDR MODEL FEAT")),
    row("STATION", Stage1, Keywords("ADDR TYPE")),
    row("CONFIG", Stage1, Unread),
    row("IDLIST", Stage1, Unread),
    row("POOL", Stage1, Keywords("FEAT ZONE")),
    row("VTAMPOOL", Stage1, Unread),
    row("SUBPOOL", Stage1, Keywords("NAME MSGDEL TELNO")),

    row("FMT", Mfs, Unread),
    row("DEV", Mfs, Keywords("TYPE FEAT PFK SYSMSG DSCA PEN CARD MODE FTAB LDEL PAGE WIDTH HTAB VT \
        VTAB SLDI SLDP VERSID SUB PDB FORMS")),
    row("DIV", Mfs, Keywords("TYPE COMPR RCDCTL HDRCTL OPTIONS OFTAB DPN PRN RDPN RPRN NULL")),
    row("DPAGE", Mfs, Keywords("CURSOR FILL MULT COND OFTAB ORIGIN PD ACTVPID SELECT")),
    row("DFLD", Mfs, Mixed("POS LTH ATTR EATTR OPCTL PEN SLDI SLDP")),
    row("PPAGE", Mfs, Unread), row("RCD", Mfs, Unread), row("FMTEND", Mfs, Unread),
    row("MSG", Mfs, Keywords("TYPE SOR OPT NXT PAGE FILL")),
    row("LPAGE", Mfs, Keywords("SOR NXT COND PROMPT")),
    row("SEG", Mfs, Keywords("GRAPHIC EXIT")),
    row("MFLD", Mfs, Mixed("LTH JUST ATTR FILL EXIT")),
    row("PASSWORD", Mfs, Unread), row("MSGEND", Mfs, Unread),
    row("DO", Mfs, Mixed("SUF BOUND")),
    row("ENDDO", Mfs, Unread), row("PDB", Mfs, Unread), row("PD", Mfs, Unread),
    row("PDBEND", Mfs, Unread), row("TABLE", Mfs, Unread), row("IF", Mfs, Unread),
    row("TABLEEND", Mfs, Unread), row("ALPHA", Mfs, Unread), row("RESCAN", Mfs, Unread),
    row("STACK", Mfs, Unread), row("UNSTACK", Mfs, Unread),

    row("TITLE", Assembler, Unread), row("PRINT", Assembler, Unread),
    row("EJECT", Assembler, Unread), row("SPACE", Assembler, Unread),
    row("CEJECT", Assembler, Unread), row("ISEQ", Assembler, Unread),
    row("PUSH", Assembler, Unread), row("POP", Assembler, Unread),
    row("FINISH", Assembler, Unread), row("EQU", Assembler, Unread),
    row("COPY", Assembler, Unread), row("END", Assembler, Unread),
];

/// `TYPE` takes the keywords of `TERMINAL`, as defaults for the terminals after it.
const TERMINAL: &str = "UNITYPE NAME OPTIONS EDIT MSGDEL ADDR BACKUP BUFSIZE COMPT COMPT1 COMPT2 \
    COMPT3 COMPT4 CONFIG FEAT FPBUF LTERM MODEL MODETBL OUTBUF PAGDEL PTRSIZE PU SEGSIZE SESSION \
    SIZE TYPE UNIT LVL";
