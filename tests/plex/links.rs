//! To its MSC partners a plex is one system.

use super::{Depositors, Plex};
use crate::harness::Folder;

const OURS: &str = "TOFAR    MSPLINK TYPE=TCPIP,NAME=FAR
         MSLINK PARTNER=AB,MSPLINK=TOFAR
PATH2    MSNAME SYSID=(2,1)
TOSELF   MSPLINK TYPE=TCPIP,NAME=IMS2
         MSLINK PARTNER=CD,MSPLINK=TOSELF
PATH3    MSNAME SYSID=(3,1)
";
const THEIRS: &str = "TOPLEX   MSPLINK TYPE=TCPIP,NAME=GROUP
         MSLINK PARTNER=AB,MSPLINK=TOPLEX
PATH1    MSNAME SYSID=(1,2)
";

#[test]
fn input_from_every_member_takes_the_link_which_outlives_the_member_that_has_it() {
    let (plex, far) = (Plex::new(), Folder::bank());
    plex.folder.write("defs/links.stage1", OURS);
    far.write("defs/links.stage1", THEIRS);
    let far = far.serve(&["--set", "system.id=FAR"]);
    let partner = format!("msc.partners.FAR={}", far.address("peer"));
    let mut first = plex.serve(1, &["msc.name=GROUP", &partner]);
    first.wait_for_output("DFS2160I LINK 1 STARTED WITH FAR");
    let second = plex.serve(2, &["msc.name=GROUP", &partner]);
    first.wait_for_output("DFS2149I IMS2 shares this system's queues");
    for command in
        ["/STOP TRAN DEBCRED", "/MSASSIGN TRAN DEBCRED MSNAME PATH2", "/START TRAN DEBCRED"]
    {
        second.command(command);
    }
    assert_eq!(second.command("/MSVERIFY MSNAME PATH2")["rows"][0]["MbrName"], "IMS1");
    let books = Depositors::at(&[&first, &second]).during(|_| first.kill());
    assert_eq!((far.audit(), second.audit().history), (books, 0));
}
