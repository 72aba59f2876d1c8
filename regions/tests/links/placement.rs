use downey_runtime::simulation::World;

use super::{assert_has, cell, command, enter, plans, start};
use crate::fixture::Plan;

const REFUSED: u32 = 0xC;

#[test]
fn update_moves_a_stopped_code_between_systems() {
    World::run(21, async |world| {
        let plans = plans([""; 3]);
        let [mut first, _second, _third] = start(&world, &plans).await;
        let update = |set: &str| format!("UPD TRAN NAME(ANY) SET({set})");
        command(&first, 0, &update("REMOTE(N),SIDR(0),SIDL(0)")).await;
        for (set, rc, why) in [
            ("MSNAME(PATH3),NPRI(9)", REFUSED, "/STOP TRAN ANY"),
            ("SIDR(9)", REFUSED, "no MSNAME leads to SYSID 9"),
            ("SIDR(2),SIDL(3)", REFUSED, "3 is not a SYSID of this system"),
            ("REMOTE(Y)", REFUSED, "needs MSNAME or SIDR"),
            ("REMOTE(N),SIDR(2)", 8, "says the opposite"),
            ("MSNAME(PATH9)", 8, "no such MSNAME"),
        ] {
            assert_has(&command(&first, rc, &update(set)).await, why);
        }
        assert_eq!(cell(&first, "QRY TRAN NAME(ANY) SHOW(NPRI)", "LNPRI").await, 1);
        for (set, label, expected) in [
            ("MSNAME(PATH3),NPRI(9)", "ANY A", [0, 0, 1]),
            ("REMOTE(Y),SIDR(2),SIDL(1)", "ANY B", [0, 1, 0]),
            ("REMOTE(N)", "ANY C", [1, 0, 0]),
        ] {
            for text in ["/STOP TRAN ANY", &update(set), "/START TRAN ANY"] {
                command(&first, 0, text).await;
            }
            first.crash(&world).await;
            assert_eq!(enter(&first, &format!("{label};SAY DONE")).await, "DONE");
            let runs = |plan: &Plan| plan.journal.take().iter().filter(|it| *it == label).count();
            assert_eq!(plans.each_ref().map(runs), expected, "{set}");
        }
        assert_eq!(cell(&first, "QRY TRAN NAME(ANY) SHOW(NPRI)", "LNPRI").await, 9);
    });
}
