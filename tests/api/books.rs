//! The bank sample.

use downey::testing::TestSystem;

use super::bank;

#[test]
fn the_bank_keeps_its_books() {
    let mut system = TestSystem::with_source(bank::application(), bank::DEFS);
    assert!(system.batch("BANK", async |ims| bank::load(ims, 0).await).is_err());
    system.batch("BANK", async |ims| bank::load(ims, 1).await).unwrap();
    for (input, reply) in [
        ("DEBCRED 1 1 1 50", "OK 50"),
        ("debcred  100000 10 1 -20 ", "OK -20"),
        ("TRANSFER 1 2 70", "OK"),
        ("TRANSFER 2 2 5", "OK"),
        ("BALANCE 1", "OK -20"),
        ("BALANCE 2", "OK 70"),
        ("DEBCRED 100001 1 1 1", "ERROR there is no account 100001"),
        ("DEBCRED 1 11 1 1", "ERROR there is no teller 11"),
        ("DEBCRED 1 1 2 1", "ERROR there is no branch 2"),
        ("TRANSFER 1 0 1", "ERROR there is no account 0"),
        ("DEBCRED 1 2 1 999999999999999", "ERROR a balance would have more than 15 digits"),
        ("TRANSFER 3 2 999999999999999", "ERROR a balance would have more than 15 digits"),
    ] {
        assert_eq!(system.text(input).unwrap(), reply, "{input}");
    }
    for input in [
        "DEBCRED",
        "DEBCRED 1 1 1",
        "DEBCRED 1 1 1 1 1",
        "DEBCRED 1 1 1 1.5",
        "TRANSFER 1 2 -9223372036854775808",
        "BALANCE -1",
        "BALANCE 99999999999",
    ] {
        assert!(system.text(input).unwrap().starts_with("ERROR expected"), "{input}");
    }

    std::thread::scope(|scope| {
        for input in ["TRANSFER 5 6 1", "TRANSFER 6 5 3"].repeat(2) {
            let system = &system;
            scope
                .spawn(move || (0..50).for_each(|_| assert_eq!(system.text(input).unwrap(), "OK")));
        }
    });
    system.restart();
    assert_eq!(system.text("BALANCE 5").unwrap(), "OK 200");
    assert_eq!(system.text("AUDIT").unwrap(), "OK 30 30 30 30 2");
}
