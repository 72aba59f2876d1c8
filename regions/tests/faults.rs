//! Clients of both protocols, on a system whose actors are killed and whose power is cut.

use downey_runtime::simulation::World;
use downey_wire::http;

use crate::fixture::{Plan, Site};

#[test]
fn a_reply_that_was_seen_survives_a_power_cut() {
    World::run(1, async |world| {
        let plan = Plan::new("APPLCTN PSB=P\nTRANSACT CODE=T,MODE=SNGL", &[]);
        let mut site = Site::start(&world, &plan).await;
        for expected in ["A=1", "A=2", "A=3"] {
            let address = site.system.status().endpoints.http.unwrap();
            let stream = site.env.network().connect(&address).await.unwrap();
            let mut client = http::Client::new(stream, &address);
            let reply = client.transact("T ADD A 1; GET A", None, true).await.unwrap();
            assert_eq!(reply.unwrap().segments, [expected]);
            site.crash(&world).await;
        }
    });
}
