//! The choice, against a model that walks through the classes one code at a time.

use downey_config::{Depth, Source, read_sources};
use downey_runtime::simulation::World;

use super::*;

const SOURCE: &str = " DBD NAME=DB,ACCESS=(HDAM,OSAM),RMNAME=(DFSHDC40,8,900)
 DATASET DD1=DB
 SEGM NAME=ROOT,PARENT=0,BYTES=8
 FIELD NAME=(ID,SEQ,U),START=1,BYTES=8
 DBDGEN
 END
";

/// Programs use the one database in these ways; a third uses none.
const SHARES: usize = 0;
const EXCLUDES: usize = 1;

struct Code {
    transaction: Transaction,
    program: usize,
    waiting: u64,
    regions: u64,
    turn: u64,
}

fn random_codes(world: &World) -> Vec<Code> {
    let code = |index: u64| {
        let name = Name::new(&format!("T{index}"));
        let mut transaction = Transaction::new(name, name);
        transaction.class = 1 + world.random(3) as u16;
        transaction.normal_priority = world.random(4) as u8;
        transaction.parallel_limit = world.random(3).checked_sub(1).map(|limit| limit as u16);
        transaction.max_regions = world.random(3) as u16;
        transaction.serial = world.random(8) == 0;
        transaction.scheduling_option = 1 + world.random(4) as u8;
        let (program, regions) = (world.random(6) as usize, world.random(8).saturating_sub(5));
        let turn = world.random(100) * 10 + index;
        Code { transaction, program, waiting: world.random(4), regions, turn }
    };
    (0..6).map(code).collect()
}

/// Programs 0 to 2 are serial, and 3 to 5 are their parallel twins.
fn model(classes: &[u16], codes: &[Code]) -> Option<usize> {
    let running = || codes.iter().filter(|code| code.regions > 0);
    let is_eligible = |code: &Code| {
        let Code { transaction, waiting, regions, .. } = code;
        let may_grow = !transaction.serial
            && transaction
                .parallel_limit
                .is_some_and(|limit| *waiting > u64::from(limit) * regions)
            && (transaction.max_regions == 0 || *regions < transaction.max_regions.into());
        (*waiting > 0 && transaction.normal_priority > 0 && (*regions == 0 || may_grow))
            && (code.program >= 3 || running().all(|other| other.program != code.program))
    };
    let conflicts = |code: &Code| {
        running().any(|other| {
            let uses = (code.program % 3, other.program % 3);
            matches!(uses, (EXCLUDES, SHARES | EXCLUDES) | (SHARES, EXCLUDES))
        })
    };
    for &class in if classes.is_empty() { &[1, 2, 3] } else { classes } {
        let mut left: Vec<_> = (codes.iter().enumerate())
            .filter(|(_, code)| code.transaction.class == class && is_eligible(code))
            .collect();
        left.sort_by_key(|(_, code)| (code.transaction.normal_priority, Reverse(code.turn)));
        let mut may_leave_class = true;
        while let Some((index, code)) = left.pop() {
            if !conflicts(code) {
                return Some(index);
            }
            let Transaction { normal_priority, scheduling_option, .. } = code.transaction;
            may_leave_class = scheduling_option == 4;
            left.retain(|(_, other)| match scheduling_option {
                1 => other.transaction.normal_priority >= normal_priority,
                option => option == 3,
            });
        }
        if !may_leave_class {
            return None;
        }
    }
    None
}

#[test]
fn the_choice_is_the_models() {
    let psb = |name: &str, procopt: &str| {
        let pcb = format!(" PCB TYPE=DB,DBDNAME=DB,PROCOPT={procopt},KEYLEN=8");
        let rest = format!(" SENSEG NAME=ROOT,PARENT=0\n PSBGEN PSBNAME={name},LANG=ASSEM\n END");
        Source::new(format!("{name}.psb"), format!("{pcb}\n{rest}\n"))
    };
    let sources = [Source::new("db.dbd", SOURCE), psb("P0", "A"), psb("P1", "AE")];
    let report = read_sources(&sources, Depth::Full);
    assert!(!report.has_errors(), "{}", report.render(false));
    let program = |number: usize| ProgramUse {
        name: Name::new(&format!("P{number}")),
        parallel: number >= 3,
        psb: report.definitions.psbs.get(&Name::new(&format!("P{}", number % 3))).map(|psb| &**psb),
    };
    World::run(1, async |world| {
        for case in 0..5000 {
            let codes = random_codes(&world);
            let classes = [&[][..], &[2], &[3, 1], &[2, 3, 1]][world.random(4) as usize];
            let (mut candidates, mut running) = (Vec::new(), Vec::new());
            for code in &codes {
                let Code { ref transaction, waiting, turn, .. } = *code;
                let (program, priority) = (program(code.program), transaction.normal_priority);
                candidates.push(Candidate { transaction, program, waiting, priority, turn });
                running
                    .extend((0..code.regions).map(|_| Running { code: transaction.code, program }));
            }
            assert_eq!(
                choose(classes, &candidates, &running),
                model(classes, &codes),
                "case {case}"
            );
        }
    });
}
