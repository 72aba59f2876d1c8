//! A user's identity across links, where each system has its own profiles.

use downey_config::Name;
use downey_runtime::simulation::World;

use super::{assert_has, command, plans, start};
use crate::fixture::{Site, describe, entry, pause};

async fn enter_as(site: &Site, user: &str, text: &str) -> String {
    let mut input = entry(text, None);
    input.origin.user = Some(Name::new(user));
    describe(site.hub().await.enter(input).await)
}

#[test]
fn the_destination_checks_what_arrives() {
    // What the settings make of ADA and EVE by code, and of EVE by MSNAME; and of ADA's CHNG there.
    for (setting, expected, change) in [
        ("security.msc_check=all", [true, false, false], "[  ]"),
        ("security.msc_check=directed", [true, true, false], "[  ]"),
        ("security.msc_check=undirected", [true, false, true], "[  ]"),
        ("security.msc_check=none", [true; 3], "[  ]"),
        ("security.msc_identity=path", [true; 3], "[A4]"),
        ("security.msc_identity=system", [false; 3], ""),
    ] {
        World::run(1, async |world| {
            let mut plans = plans([""; 3]);
            plans[1].settings.push(setting.into());
            let [first, second, _third] = start(&world, &plans).await;
            for text in [
                "UPD SECURITY START(CHECKS) ADMIN(BOSS) PASSWORD(Sesame-1)",
                "CRE USERID NAME(ADA)",
                "CRE USERID NAME(PATH1)",
                "CRE PROFILE TYPE(TRAN) NAME(ON2) READ(ADA,PATH1)",
                "CRE PROFILE TYPE(TRAN) NAME(ANY) READ(ADA)",
            ] {
                command(&second, 0, text).await;
            }
            let directed = "ON1 x;CALL 0 CHNG PATH2;CALL 0 ISRT ON2 WHO";
            let tries =
                [("ADA", "ON2 x;WHO;CALL 0 CHNG ANY"), ("EVE", "ON2 WHO"), ("EVE", directed)];
            for ((user, text), is_served) in tries.into_iter().zip(expected) {
                let wanted =
                    if is_served { format!("DESK {user}") } else { "DFS1292E On IMS2".into() };
                assert_has(&enter_as(&first, user, text).await, &wanted);
            }
            assert_has(&plans[1].journal.take().concat(), change);
            let violations = command(&second, 0, "QRY VIOLATION").await;
            assert_eq!(
                violations.contains(" MSC "),
                setting != "security.msc_check=none",
                "{violations}"
            );
        });
    }
}

/// The partner calls its user BOSS, who is the destination's administrator.
#[test]
fn input_from_a_link_gains_no_authority_by_a_switch_a_timer_or_a_command() {
    World::run(1, async |world| {
        let mut plans = plans(["", "TRANSACT CODE=AO,MODE=SNGL,AOI=YES", ""]);
        plans[1].settings.push("security.msc_identity=path".into());
        let [first, second, _third] = start(&world, &plans).await;
        for text in [
            "UPD SECURITY START(CHECKS) ADMIN(BOSS) PASSWORD(Sesame-1)",
            "CRE USERID NAME(PATH1)",
            "CRE PROFILE TYPE(TRAN) NAME(ON2,AO) READ(PATH1)",
        ] {
            command(&second, 0, text).await;
        }
        for (steps, refusal) in [
            ("SEND ON2 y,CALL 0 CHNG ANY", "[A4] 0 CHNG ANY"),
            ("LATER ON2 y,CALL 0 CHNG ANY", "[A4] 0 CHNG ANY"),
            ("CALL 1 CHNG ON2;CALL 1 ISRT ON2 CALL 0 CHNG ANY;CALL 1 PURG", "[A4] 0 CHNG ANY"),
            ("SEND AO y,CALL IO CMD /STA TRAN ANY", "[CD] IO CMD"),
        ] {
            enter_as(&first, "BOSS", &format!("ON2 x;WHO;{steps}")).await;
            pause(3000).await;
            assert_has(&plans[1].journal.take().concat(), refusal);
        }
    });
}

#[test]
fn the_result_of_an_outside_call_has_only_the_authority_of_the_input_from_a_link() {
    World::run(1, async |world| {
        let mut plans = plans([""; 3]);
        let settings = ["security.msc_check=none", "effects.http=FAR=http://127.0.0.1:7009"];
        plans[1].settings.extend(settings.map(String::from));
        let [first, second, _third] = start(&world, &plans).await;
        for text in [
            "UPD SECURITY START(CHECKS) ADMIN(BOSS) PASSWORD(Sesame-1)",
            "CRE USERID NAME(ADA)",
            "CRE PROFILE TYPE(TRAN) NAME(ANY) READ(ADA)",
        ] {
            command(&second, 0, text).await;
        }
        for (site, user, status) in [
            (&first, None, "[A4]"),
            (&first, Some("EVE"), "[A4]"),
            (&first, Some("ADA"), "[  ]"),
            (&second, None, "[  ]"),
        ] {
            let mut input = entry("ON2 x;WHO;ASK ON2 CALL 0 CHNG ANY", None);
            input.origin.user = user.map(Name::new);
            assert_has(&describe(site.hub().await.enter(input).await), "DESK");
            pause(3000).await;
            assert_has(&plans[1].journal.take().concat(), &format!("{status} 0 CHNG ANY"));
        }
    });
}
