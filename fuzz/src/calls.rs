//! Any SSAs and data give a status, and leave indexes and relationships sound.
//!
//! A line is a letter for the PCB, one for the function, each SSA after a `~`, and the I/O area
//! after a `;`.

use std::sync::LazyLock;

use downey_config::{Definitions, Name};
use downey_dli::Function::{self, *};
use downey_dli::{Schedule, catalog, register_index_exit, verify};
use downey_runtime::Store;

use crate::{definitions, now};

const FUNCTIONS: [Function; 9] = [Gu, Gn, Gnp, Ghu, Ghn, Ghnp, Isrt, Repl, Dlet];
const CONTENTS: &[u8] = b"AG~PUPIL   *D ~SKILL;p1zoe7arb\nAG~SKILL;gof\nAG~PUPIL;p2   8\n\
    AG~PUPIL;p3amy7\nLG~ROOM;r1n\nJG~CLASS;c1ma\nJG~SEAT;p1a\nJG~USES;r1x\nJG~CLASS;c2en\n\
    KG~CLUB;aazz\nKG~MEMBER;p3x";

static SCHOOL: LazyLock<Definitions> = LazyLock::new(|| {
    register_index_exit(Name::new("PASSED"), |skill: &[u8]| skill[2] != b'f');
    definitions(include_str!("school.asm"))
});

async fn check(input: &[u8]) {
    let (store, names) = (Store::in_memory(), SCHOOL.dbds.keys().copied().collect());
    let layouts = catalog::open_related(&store, &SCHOOL.dbds, names).await.unwrap();
    let find = |name| layouts.get(&name).cloned();
    let mut schedule = Schedule::new(&SCHOOL.psbs[&Name::new("SCHOOL")], find).unwrap();
    let mut unit = store.begin();
    for (calls, must_succeed) in [(CONTENTS, true), (input, false)] {
        for line in calls.split(|&byte| byte == b'\n').take(64) {
            let [pcb, function, rest @ ..] = line else { continue };
            let [pcb, function] = [pcb, function].map(|it| usize::from(it.wrapping_sub(b'A')));
            let mut parts = rest.splitn(2, |&byte| byte == b';');
            let ssas = parts.next().unwrap_or_default().split(|&byte| byte == b'~');
            let (ssas, mut area) =
                (Vec::from_iter(ssas.skip(1)), parts.next().unwrap_or_default().into());
            let function = FUNCTIONS[function % FUNCTIONS.len()];
            let status = schedule.call(&mut unit, pcb % 16, function, &ssas, &mut area).await;
            assert!(status.unwrap().is_success() || !must_succeed);
        }
        schedule.reset();
    }
    for layout in layouts.values() {
        verify(&mut unit, layout, find, |fault| panic!("{fault}")).await.unwrap();
    }
}

pub fn run(input: &[u8]) {
    now(check(input));
}
