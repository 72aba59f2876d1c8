//! Typed segments over DBDs and PSBs that come from source.

use downey::testing::TestSystem;
use downey::{Application, Function, Name, Segment, Unit};

const SOURCE: &[(&str, &str)] = &[
    (
        "parts.dbd",
        " DBD NAME=PARTDB,ACCESS=HDAM
 SEGM NAME=PART,PARENT=0,BYTES=12
 FIELD NAME=(PARTNO,SEQ,U),START=1,BYTES=4,TYPE=F
 FIELD NAME=COLOUR,START=5,BYTES=3
 FIELD NAME=PRICE,START=8,BYTES=2,TYPE=P
 FIELD NAME=WEIGHT,START=10,BYTES=2,TYPE=P
 DBDGEN
 END",
    ),
    (
        "parts.psb",
        "READ PCB TYPE=DB,DBDNAME=PARTDB,PROCOPT=G,KEYLEN=4
 SENSEG NAME=PART
WRITE PCB TYPE=DB,DBDNAME=PARTDB,PROCOPT=A,KEYLEN=4
 SENSEG NAME=PART
 PSBGEN PSBNAME=PARTS
 END",
    ),
];

/// Declares a type for the segment PART.
macro_rules! part {
    ($name:ident, $bytes:literal, $($fields:tt)*) => {
        #[derive(Segment)]
        #[segment(name = "PART", database = "PARTDB", bytes = $bytes)]
        struct $name { $($fields)* }
    };
}

part!(Priced, 12, #[segment(key)] id: u32, #[segment(offset = 7, packed, bytes = 2)] price: i16);
part!(Coloured, 12, #[segment(key)] id: u32, #[segment(bytes = 3)] colour: String);
part!(Short, 4, #[segment(key)] id: u32);

#[test]
fn a_type_may_cover_part_of_a_segment() {
    let system = TestSystem::with_source(Application::new(), SOURCE);
    let stored = system.batch("PARTS", async |ims| {
        let mut unit = Unit::new(ims);
        unit.insert(&Coloured { id: 1, colour: "RED".into() }).await?;
        let mut part = unit.hold::<Priced>(1).await?.unwrap();
        part.price -= 5;
        unit.replace(&part).await?;
        let (pcb, mut area) = (ims.pcb(Name::new("READ")).unwrap(), Vec::new());
        ims.call(pcb, Function::Gu, &[], &mut area).await?;
        Ok(area)
    });
    assert_eq!(stored.unwrap(), b"\0\0\0\x01RED\x00\x5D\x00\x0C\0");
}

#[test]
fn a_type_that_disagrees_with_its_dbd_says_how() {
    part!(Narrow, 12, #[segment(key)] id: u16);
    part!(Signed, 12, #[segment(key)] id: i32);
    part!(Repeats, 12, #[segment(key, duplicates)] id: u32);
    part!(Binary, 12, #[segment(key)] id: u32, #[segment(offset = 7)] price: i16);
    part!(Shifted, 12, #[segment(key)] id: u32, #[segment(packed, bytes = 2)] price: i16);

    #[derive(Segment)]
    struct Stranger {
        #[segment(key)]
        id: u32,
    }

    #[track_caller]
    fn fails<S: downey::Root>(system: &TestSystem, with: &str) {
        let outcome = system.batch("PARTS", async |ims| {
            let unit = &mut Unit::new(ims);
            Ok(unit.scan::<S>().next(unit).await.map(drop)?)
        });
        let failure = outcome.unwrap_err().to_string();
        assert!(failure.contains(with), "{failure}");
    }
    let system = &TestSystem::with_source(Application::new(), SOURCE);
    fails::<Short>(system, "#[segment(bytes = 12)]");
    fails::<Narrow>(system, "the DBD's key is PARTNO, 4 bytes at offset 0");
    fails::<Signed>(system, "use an unsigned type");
    fails::<Repeats>(system, "#[segment(key)]");
    fails::<Binary>(system, "`price` is TYPE=P");
    fails::<Shifted>(system, "the DBD's PRICE has 2 at offset 7");
    fails::<Stranger>(system, "add .segment::<Stranger>()");
}

#[test]
#[should_panic(expected = "the type Short and segment PART of DBD PARTDB disagree")]
fn a_listed_type_is_compared_at_start() {
    TestSystem::with_source(Application::new().source_segment::<Short>(), SOURCE);
}

#[test]
fn a_declared_transaction_reaches_a_source_database() {
    let add =
        async |unit: &mut Unit<'_>, colour: String| unit.insert(&Coloured { id: 1, colour }).await;
    let application = Application::new().source_segment::<Coloured>().transaction("ADD", add);
    let system = TestSystem::with_source(application, SOURCE);
    system.text("ADD Red").unwrap();
    assert_eq!(system.get::<Coloured>(1).unwrap().colour, "Red");
}
