//! What a COBOL program, in its child process, learns of its user. It needs GnuCOBOL.

use super::{GUEST, TELLER, administer, enrol, secure, serve, transact};
use crate::harness::Folder;

#[test]
fn auth_answers_for_the_user_of_the_message() {
    let stage_1 = " APPLCTN GPSB=MAYI,LANG=COBOL\n TRANSACT CODE=MAYI,MODE=SNGL\n";
    let folder = Folder::with_defs(&[("system.stage1", stage_1)]);
    folder.write("programs/MAYI.cbl", include_str!("../cobol/programs/MAYI.cbl"));
    folder.run("build", &[]).succeeds();
    let server = serve(&folder, &[]);
    assert_eq!(server.transact("MAYI VAULT").trim_end(), "12A4HTTP");

    secure(&folder);
    enrol(&server);
    administer(&server, "CRE PROFILE TYPE(TRAN) NAME(MAYI) UACC(READ)");
    administer(&server, "CRE PROFILE TYPE(OTHER) NAME(VAULT) READ(TELLERS)");
    for (who, text, expected) in [
        (TELLER, "MAYI VAULT", "00  TELLER"),
        (GUEST, "MAYI VAULT", "08A4GUEST"),
        (TELLER, "MAYI ATTIC", "04A4TELLER"),
    ] {
        assert_eq!(transact(&server, who, text).reply().trim_end(), expected);
    }
}
