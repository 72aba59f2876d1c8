//! The file witness, on a real disk.

use downey_runtime::Env;
use downey_runtime::env::Thread;
use downey_xrf::witness::{self, Member, Record};

fn record(version: u64, id: u64) -> Record {
    let active = Member { id, ..Member::default() };
    Record { version, lineage: u64::MAX, epoch: version, active, alternate: None }
}

#[test]
fn of_many_swaps_from_one_record_exactly_one_succeeds() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("file:{}/new/witness", folder.path().display());
    Thread::new().unwrap().run(async {
        let witness = witness::open(&Env::real(), &url).unwrap();
        let mut current = witness.read().await.unwrap();
        assert_eq!(current, None);
        for version in 1..=5 {
            let claims: Vec<_> = (0..6).map(|id| record(version, id)).collect();
            let swaps = claims.iter().map(|claim| witness.swap(current.as_ref(), claim));
            let answers = futures_util::future::try_join_all(swaps).await.unwrap();
            current = witness.read().await.unwrap();
            assert_eq!(current.as_ref().unwrap().version, version);
            assert!(answers.iter().all(|answer| *answer == current));
        }
        let late = witness.swap(Some(&record(1, 0)), &record(2, 9)).await.unwrap();
        assert_eq!(late, current);
    });
}

#[test]
fn a_damaged_witness_is_not_taken_for_an_empty_one() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("0000000001.json"), "{").unwrap();
    let witness = witness::open(&Env::real(), &format!("file:{}", folder.path().display()));
    assert!(Thread::new().unwrap().run(witness.unwrap().read()).is_err());
}

#[test]
fn a_malformed_address_says_what_to_write() {
    for url in ["witness", "file:", "etcd://host/name", "etcd://host:1", "http://host:1/name"] {
        let error = witness::open(&Env::real(), url).err().unwrap();
        assert!(error.contains("file:PATH or etcd://HOST:PORT/NAME"), "{url}");
    }
}
