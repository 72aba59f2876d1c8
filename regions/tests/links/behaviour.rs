use downey_actors::input::Entry;
use downey_actors::message::Route;
use downey_config::Name;
use downey_regions::exits::{ConversationEnd, EndCause, Exits, MscRouting, Paths, Routed, Spa};
use downey_regions::{Abend, Ims, ImsProgram, Pcb, async_trait};
use downey_runtime::simulation::World;

use super::{assert_has, cell, command, enter, output, plans, start};
use crate::fixture::{Journal, Plan, Site, describe, entry, pause};
use crate::terminals::Talker;

const REFUSED: u32 = 0xC;

async fn queue(site: &Site, text: &str) {
    let route = Route::Lterm(Name::new("PRINTER"));
    site.hub().await.enter_for_later(entry(text, None), route).await.unwrap();
}

/// How many messages with this label each system has run since the last call.
fn runs(plans: &[Plan; 3], label: &str) -> [usize; 3] {
    plans.each_ref().map(|plan| plan.journal.take().iter().filter(|it| *it == label).count())
}

#[test]
fn replies_find_their_origin_after_switches_and_abends() {
    World::run(1, async |world| {
        let plans = plans([""; 3]);
        let [first, second, third] = start(&world, &plans).await;
        assert_eq!(enter(&first, "ON3 x;SAY far").await, "far");
        assert_eq!(runs(&plans, "ON3 x"), [0, 0, 1]);
        assert_eq!(enter(&first, "ON2 x;SEND ON3 x,SAY switched").await, "switched");
        assert_eq!(enter(&first, "ON3 x;SEND ON1 x,SAY home").await, "home");
        assert_eq!(enter(&first, "ON2 x;SEND ON3 quiet;SEND ON1 x,SAY one").await, "one");
        assert_eq!(enter(&first, "ON3 x").await, "no reply");
        assert_eq!(enter(&first, "ON3 x;REJECT;SAY no").await, "rejected: no");
        assert_has(&enter(&first, "ON3 x;FAIL").await, "DFS555I TRAN ON3");
        assert_eq!(cell(&third, "QRY TRAN NAME(ON3) SHOW(ALL)", "LDeadCnt").await, 1);

        assert_eq!(enter(&first, "FARPRT hello").await, "no reply");
        enter(&first, "ON1 x;SEND FARPRT again").await;
        command(&first, 0, "/BROADCAST LTERM FARPRT. all").await;
        let mut printed = output(&third, "FARPRT").await;
        printed.sort();
        assert_eq!(printed, ["FARPRT again", "FARPRT hello", "all"]);
        assert_has(&command(&second, 0, "/DIS TRAN ON3").await, "ON3      RMT");
    });
}

#[test]
fn what_cannot_be_delivered_is_a_dead_letter_and_its_origin_is_told() {
    World::run(2, async |world| {
        let first = "TRANSACT CODE=LOST,SYSID=(3,1)\nTRANSACT CODE=LOOP,SYSID=(2,1)
            PATH9 MSNAME SYSID=(9,1)\nTRANSACT CODE=NOWAY,SYSID=(9,1)";
        let [first, second, third] =
            start(&world, &plans([first, "TRANSACT CODE=LOOP,SYSID=(1,2)", ""])).await;
        assert_has(&enter(&first, "LOST x").await, "DFS064 IMS3 has no destination LOST");
        assert_has(&enter(&first, "LOOP x").await, "MSC004 a routing loop led back to IMS1");
        assert_has(&enter(&first, "NOWAY x").await, "MSC005 IMS2 has no path to SYSID 9");
        for (site, input) in [(&first, "LOOP X"), (&second, "NOWAY X"), (&third, "LOST X")] {
            assert_eq!(cell(site, "QRY DEADLETTER NAME(DFSMSC)", "Input").await, input);
        }
        assert_has(&command(&third, 4, "QRY HEALTH").await, "TRAN DFSMSC has 1 dead letter");
        first.hub().await.enter_for_later(entry("LOST y", None), Route::Nowhere).await.unwrap();
        assert_has(&output(&first, "MASTER").await.concat(), "It came from DESK");

        assert_has(
            &command(&first, 4, "/MSVERIFY MSNAME PATH3").await,
            "sends LOST to IMS3, which does not",
        );
        assert_has(&command(&first, REFUSED, "/MSVERIFY SYSID 9").await, "no path to SYSID 9");
        assert_has(&command(&second, 0, "/MSVERIFY SYSID 3").await, "agree");

        command(&third, 0, "UPD DEADLETTER NAME(DFSMSC) OPTION(REQUEUE)").await;
        assert_eq!(cell(&third, "QRY DEADLETTER NAME(DFSMSC)", "Input").await, "LOST X");
        command(&second, 0, "CREATE MSNAME NAME(PATH9) SET(MSLINK(DFSL0002),SIDR(9),SIDL(2))")
            .await;
        command(&second, 0, "UPD DEADLETTER NAME(DFSMSC) OPTION(REQUEUE)").await;
        assert_has(&output(&third, "MASTER").await.concat(), "IMS3 has no path to SYSID 9");
    });
}

#[test]
fn a_link_serves_its_queues_by_priority() {
    World::run(3, async |world| {
        let first =
            "TRANSACT CODE=LOW,PRTY=(2,12,3),SYSID=(3,1)\nTRANSACT CODE=HIGH,PRTY=(9,9),SYSID=(3,1)
            TRANSACT CODE=RUSH,MODE=SNGL,PRTY=(13,13)";
        let mut plans = plans([first, "", ""]);
        plans[1].stage1.retain(|line| !line.contains("PATH3") && !line.contains("ON3"));
        let [first, second, _third] = start(&world, &plans).await;
        // IMS2 has no way on, so its dead letters show the order of arrival.
        for (inputs, order) in [
            (&["LOW 1", "ON1 x;SEND FARPRT 2", "RUSH X;SEND FARPRT 3", "HIGH 4"][..], "4321"),
            (&["HIGH 1", "LOW 2", "LOW 3", "LOW 4"][..], "2341"),
        ] {
            command(&first, 0, "/PSTOP LINK 1").await;
            for input in inputs {
                queue(&first, input).await;
            }
            pause(500).await;
            command(&first, 0, "/RSTART LINK 1").await;
            pause(2000).await;
            let letters = second.hub().await.command("QRY DEADLETTER".into()).await.unwrap().rows;
            let last = letters.iter().filter_map(|row| row["Input"].as_str()?.chars().last());
            assert_eq!(last.collect::<String>(), order);
            command(&second, 0, "UPD DEADLETTER NAME(*) OPTION(DROP)").await;
        }
    });
}

struct Undertaker(Journal);

impl ConversationEnd for Undertaker {
    fn ended(&self, _: Name, spa: &Spa, cause: EndCause) -> Option<Vec<u8>> {
        self.0.note(format!("{cause:?} {}", spa.area.escape_ascii()));
        None
    }
}

#[test]
fn a_conversation_moves_between_systems() {
    World::run(4, async |world| {
        let talk = |here| {
            format!(
                "APPLCTN PSB=TALK\nTRANSACT CODE=NEAR,SPA=30,SYSID=(1,{here})
                 TRANSACT CODE=FAR,SPA=30,SYSID=(3,{here})\nTRANSACT CODE=ODD,SPA=3{here},SYSID=(3,{here})"
            )
        };
        let mut plans = plans([&talk(1), "", &talk(3)]);
        for plan in &mut plans {
            let journal = plan.journal.clone();
            plan.programs.add_exits(Exits::default().conversation_end(Undertaker(journal.clone())));
            plan.programs.add(Name::new("TALK"), move || Box::new(Talker(journal.clone())));
        }
        let [first, _second, third] = start(&world, &plans).await;
        assert_eq!(enter(&first, "FAR PUT 0 A;SPA NEAR;SAY 1").await, "1");
        assert_eq!(
            enter(&first, "PUT 1 B;TO 0 FAR;PASS 0 FAR;ALT 0 PUT 2 C,SPA FAR,SAY 2").await,
            "2"
        );
        command(&first, 0, "/STOP MSNAME PATH3").await;
        assert_has(&enter(&first, "SPA FAR;SHOW").await, "ABC");
        command(&first, 0, "/START MSNAME PATH3").await;
        assert_has(&enter(&first, "FAIL").await, "DFS555I");
        assert_eq!(plans[0].journal.take(), ["Abend ABC"]);
        assert_has(&enter(&first, "ODD SPA ODD;SAY 1").await, "another SPA size");

        assert_eq!(enter(&first, "FAR PUT 0 D;SPA FAR;SAY 1").await, "1");
        command(&third, 0, "/STOP TRAN FAR").await;
        queue(&first, "PUT 1 E;SPA FAR;SAY 2").await;
        assert_has(&output(&third, "MASTER").await.concat(), "a remote conversation waits");
        plans[0].journal.take();
        assert_has(&enter(&first, "/EXIT").await, "DFS058I");
        assert_has(&enter(&first, "FAR SPA FAR;SAY 1").await, "DFS065 FAR is stopped on IMS3");
        command(&third, 0, "/START TRAN FAR").await;
        pause(1000).await;
        assert_eq!(plans[0].journal.take(), ["Exit D", "Abend ", "Exit DE"]);
    });
}

/// Replies with the name and the flag in its I/O PCB, and with its user.
struct Witness;

#[async_trait(?Send)]
impl ImsProgram for Witness {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        while let Some(input) = ims.next_message().await? {
            let mask = ims.mask(Pcb::Io).unwrap();
            ims.reply(format!("{} {:?}", mask[..9].escape_ascii(), input.user()).as_bytes())?;
        }
        Ok(())
    }
}

#[test]
fn directed_routing_needs_no_definition_and_the_user_travels() {
    World::run(5, async |world| {
        let mut plans =
            plans(["", "", "APPLCTN PSB=WHO\nTRANSACT CODE=WHO\nTRANSACT CODE=WHENCE,ROUTING=YES"]);
        plans[2].programs.add(Name::new("WHO"), || Box::new(Witness));
        let [first, _second, third] = start(&world, &plans).await;
        let directed = |text: &str| format!("ON1 x;CALL 0 CHNG PATH3;CALL 0 ISRT {text}");
        let mut input: Entry = entry(&directed("WHO"), None);
        input.origin.user = Some(Name::new("ADA"));
        assert_eq!(describe(first.hub().await.enter(input).await), r"DESK    \x00 Some(ADA)");
        assert_eq!(enter(&first, &directed("WHENCE")).await, "PATH1   @ None");
        assert_eq!(enter(&first, &directed("PRINTER hello")).await, "no reply");
        assert_eq!(output(&third, "PRINTER").await, ["hello"]);
        assert_has(&enter(&first, &directed("no-name")).await, "IMS3 has no destination no-name");
        assert_has(&enter(&first, "PATH3 WHO").await, "DFS064");
    });
}

struct Signpost;

impl MscRouting for Signpost {
    fn entered(&self, message: &mut Routed<'_>, paths: &Paths<'_>) {
        if message.destination == Name::new("ALIAS") && paths.is_active(Name::new("PATH3")) {
            (message.destination, message.sysid) = (Name::new("ANY"), Some(77));
            message.msname = paths.leading_to(3);
            message.text[..5].copy_from_slice(b"ANY  ");
        }
    }

    fn arrived(&self, message: &mut Routed<'_>, _: &Paths<'_>) -> Result<(), String> {
        assert!(!message.text.ends_with(b"boom"));
        if message.text.ends_with(b"veto") { Err(String::new()) } else { Ok(()) }
    }

    fn addressed(&self, message: &mut Routed<'_>, _: &Paths<'_>) -> bool {
        if message.destination == Name::new("PRINTER") {
            message.sysid = message.origin;
        }
        message.destination != Name::new("ON2")
    }
}

#[test]
fn the_routing_exit_steers_refuses_and_may_panic() {
    World::run(6, async |world| {
        let mut plans = plans([""; 3]);
        plans
            .iter_mut()
            .for_each(|it| it.programs.add_exits(Exits::default().msc_routing(Signpost)));
        let [first, _second, _third] = start(&world, &plans).await;
        assert_eq!(enter(&first, "ALIAS X;SAY STEERED").await, "STEERED");
        assert_eq!(runs(&plans, "ANY   X"), [0, 0, 1]);
        assert_has(&enter(&first, "ON3 veto").await, "DFS2175");
        assert_has(&enter(&first, "ON3 boom").await, "the routing exit of IMS3 panicked");
        enter(&first, "ON3 x;CALL 0 CHNG ON2;CALL 0 CHNG PRINTER;CALL 0 ISRT back home").await;
        assert_has(&plans[2].journal.take().join("\n"), "[A1] 0 CHNG ON2");
        assert_eq!(output(&first, "PRINTER").await, ["back home"]);
    });
}

#[test]
fn the_routing_exit_sees_how_many_messages_wait_for_a_path() {
    struct Gauge;

    impl MscRouting for Gauge {
        fn entered(&self, message: &mut Routed<'_>, paths: &Paths<'_>) {
            if let [.., b'#', known, unknown] = message.text {
                let digit = |path| b'0' + paths.depth(Name::new(path)) as u8;
                (*known, *unknown) = (digit("PATH2"), digit("NOPATH"));
            }
        }
    }
    World::run(6, async |world| {
        let mut plans = plans([""; 3]);
        plans[0].programs.add_exits(Exits::default().msc_routing(Gauge));
        let [first, _second, _third] = start(&world, &plans).await;
        assert_eq!(enter(&first, "ON1 x;SAY #??").await, "#00");
        command(&first, 0, "/PSTOP LINK ALL").await;
        pause(1000).await;
        queue(&first, "ON2 x").await;
        queue(&first, "ON2 y").await;
        assert_eq!(enter(&first, "ON1 x;SAY #??").await, "#20");
    });
}

#[test]
fn the_router_meets_its_goals_and_passes_over_a_path_that_is_down() {
    World::run(7, async |world| {
        let mut plans = plans([""; 3]);
        plans[0].settings.push("msc.goals=LOCAL=20,PATH2=30,PATH3=50".into());
        let [first, _second, _third] = start(&world, &plans).await;
        let spread = async || {
            for _ in 0..10 {
                assert_eq!(enter(&first, "ANY X;SAY OK").await, "OK");
            }
            runs(&plans, "ANY X")
        };
        assert_eq!(spread().await, [2, 3, 5]);
        command(&first, 0, "CREATE AFFINITY TRAN(A*) MSNAME(PATH2)").await;
        assert_eq!(spread().await, [0, 10, 0]);
        command(&first, 0, "/PSTOP LINK 1").await;
        assert_eq!(spread().await, [10, 0, 0]);
        for text in ["/RSTART LINK 1", "DELETE AFFINITY TRAN(A*)", "UPD ROUTER GOALS(PATH3,100)"] {
            command(&first, 0, text).await;
        }
        pause(1000).await;
        assert_eq!(spread().await, [0, 0, 10]);
        command(&first, 0, "UPD ROUTER STOP(ROUTING)").await;
        assert_eq!(spread().await, [10, 0, 0]);
    });
}

#[test]
fn a_created_code_can_be_made_remote() {
    World::run(9, async |world| {
        let plans = plans([""; 3]);
        let [mut first, _second, third] = start(&world, &plans).await;
        for site in [&first, &third] {
            command(site, 0, "CREATE TRAN NAME(NEW) SET(PGM(WORKER))").await;
        }
        let clash = command(&first, REFUSED, "CREATE TRAN NAME(PATH2) SET(PGM(WORKER))").await;
        assert_has(&clash, "an MSNAME or a remote LTERM has this name");
        for text in ["/STOP TRAN NEW", "/MSASSIGN TRAN NEW MSNAME PATH3", "/START TRAN NEW"] {
            command(&first, 0, text).await;
        }
        assert_eq!(enter(&first, "NEW X;SAY BEFORE").await, "BEFORE");
        first.crash(&world).await;
        assert_eq!(enter(&first, "NEW X;SAY AFTER").await, "AFTER");
        assert_eq!(runs(&plans, "NEW X"), [0, 0, 2]);
    });
}

#[test]
fn the_doctor_blames_the_link_for_a_remote_codes_backlog() {
    World::run(9, async |world| {
        let far = "APPLCTN PSB=FAR,SYSID=(2,1)\nTRANSACT CODE=FAR";
        let [first, second, _third] = start(&world, &plans([far, "", ""])).await;
        command(&first, 0, "QRY HEALTH").await;
        command(&first, 0, "/PSTOP LINK 1").await;
        queue(&first, "FAR X").await;
        pause(11_000).await;
        assert_eq!(
            command(&first, 4, "QRY HEALTH").await,
            "LINK 1 is stopped, with 1 message waiting.\n    Enter: /RSTART LINK 1\n1 problem."
        );
        assert_has(&command(&second, 4, "QRY HEALTH").await, "LINK 1 is down");
        assert_eq!(cell(&first, "/DIS STATUS LINK", "LclStat").await, "PSTOPPED IDLE");
    });
}

#[test]
fn a_created_code_is_remote_only_if_its_model_is() {
    World::run(10, async |world| {
        let plans = plans([""; 3]);
        let [mut first, second, _third] = start(&world, &plans).await;
        command(&first, 0, "CREATE TRAN NAME(TWIN) LIKE(RSC(ON2))").await;
        command(&second, 0, "CREATE TRAN NAME(TWIN) LIKE(RSC(ON2))").await;
        command(&first, 0, "DELETE TRAN NAME(ON2)").await;
        command(&first, 0, "CREATE TRAN NAME(ON2) SET(PGM(WORKER))").await;
        first.crash(&world).await;
        for (text, expected) in [("TWIN X", [0, 1, 0]), ("ON2 X", [1, 0, 0])] {
            assert_eq!(enter(&first, &format!("{text};SAY DONE")).await, "DONE");
            assert_eq!(runs(&plans, text), expected, "{text}");
        }
    });
}

#[test]
fn commands_make_a_link_and_move_work_to_it_for_good() {
    World::run(8, async |world| {
        let plans = plans([""; 3]);
        let [mut first, second, third] = start(&world, &plans).await;
        for (site, other) in [(&first, 3), (&third, 1)] {
            command(site, 0, &format!("CREATE MSPLINK NAME(DIRECT) SET(RMTIMS(IMS{other}))")).await;
            command(site, 0, "CREATE MSLINK NAME(AC) SET(PARTNER(AC),MSPLINK(DIRECT))").await;
            let assign = format!("/MSASSIGN SYSID {other} TO LINK 2");
            assert_has(&command(site, REFUSED, &assign).await, "/PSTOP LINK 1");
            command(site, 0, "/PSTOP LINK 1").await;
            command(site, 0, &assign).await;
        }
        assert_has(
            &command(&first, REFUSED, "DELETE MSPLINK NAME(DIRECT)").await,
            "no MSPLINK named",
        );
        assert_has(
            &command(&first, REFUSED, "/MSASSIGN TRAN ANY MSNAME PATH3").await,
            "/STOP TRAN",
        );
        for text in ["/STOP TRAN ANY", "/MSASSIGN TRAN ANY MSNAME PATH3", "/START TRAN ANY"] {
            command(&first, 0, text).await;
        }
        for text in ["FARPRT dropped", "FARPRT kept"] {
            enter(&first, text).await;
        }
        assert_has(
            &command(&first, 0, "/DEQUEUE MSNAME PATH3 PURGE1").await,
            "1 discarded, 1 waiting",
        );
        first.crash(&world).await;
        command(&first, 0, "/RSTART LINK 2").await;
        assert_eq!(enter(&first, "ANY X;SAY DIRECT").await, "DIRECT");
        assert_eq!(runs(&plans, "ANY X"), [0, 0, 1]);
        assert_eq!(output(&third, "FARPRT").await, ["FARPRT kept"]);
        assert_eq!(cell(&first, "/DIS LINK 1", "LclStat").await, "PSTOPPED IDLE");
        assert_eq!(cell(&second, "/DIS LINK 1", "Received").await, 0);
        assert_eq!(cell(&first, "/DIS ASMT LINK 2", "MSName").await, "PATH3");
    });
}

#[test]
fn a_stopped_path_refuses_only_new_input_from_terminals() {
    World::run(20, async |world| {
        let plans = plans([""; 3]);
        let [mut first, _second, third] = start(&world, &plans).await;
        command(&first, 0, "/STOP MSNAME PATH3").await;
        // Another change stores the network again.
        command(&first, 0, "/RSTART LINK 1").await;
        for input in ["ON3 x;SAY far", "FARPRT hello"] {
            assert_has(&enter(&first, input).await, "/START MSNAME PATH3");
        }
        assert_eq!(enter(&first, "ON2 x;SAY near").await, "near");
        assert_eq!(enter(&first, "ON1 x;SEND ON3 x,SAY switched").await, "switched");
        assert_eq!(enter(&third, "ON1 x;SAY back").await, "back");
        assert_has(&command(&first, 0, "/DIS MSNAME PATH3").await, "STOQ");
        assert_has(&command(&first, 0, "/DIS STATUS").await, "PATH3    STOPPED");

        first.crash(&world).await;
        assert_has(&enter(&first, "ON3 x").await, "/START MSNAME PATH3");
        command(&first, 0, "/START MSNAME ALL").await;
        assert_eq!(enter(&first, "ON3 x;SAY far").await, "far");
    });
}
