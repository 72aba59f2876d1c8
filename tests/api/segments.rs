//! Layouts, keys, holds and scans.

use std::collections::BTreeMap;

use downey::testing::TestSystem;
use downey::{Application, ErrorKind, Function, Name, Segment, Status};

use super::run;

#[derive(Segment, Debug, Clone, PartialEq)]
struct Shelf {
    #[segment(key)]
    number: i32,
    count: u16,
}

#[derive(Segment, Debug, Clone, PartialEq)]
#[segment(parent = Shelf)]
struct Book {
    #[segment(key, bytes = 6)]
    title: String,
}

#[derive(Segment, Debug, Clone, PartialEq)]
#[segment(parent = Book)]
struct Note {
    page: u8,
}

#[derive(Segment, Debug, Clone, PartialEq)]
#[segment(parent = Shelf)]
struct Visit {
    #[segment(key, duplicates)]
    day: u8,
    visitor: u8,
}

fn library() -> Application {
    Application::new().segment::<Book>().segment::<Visit>().segment::<Note>()
}

fn shelf(number: i32) -> Shelf {
    Shelf { number, count: 0 }
}

fn book(title: &str) -> Book {
    Book { title: title.into() }
}

#[test]
fn every_type_of_field_has_its_documented_bytes() {
    #[derive(Segment, Debug, Clone, PartialEq)]
    #[segment(bytes = 22)]
    struct All {
        #[segment(key, packed, bytes = 2)]
        id: u16,
        signed: i16,
        #[segment(packed, bytes = 3)]
        money: i64,
        flag: bool,
        #[segment(bytes = 4)]
        text: String,
        #[segment(offset = 14)]
        raw: [u8; 2],
        real: f32,
    }
    run(Application::new().segment::<All>(), async |unit| {
        let text = "é)".into();
        let all = All { id: 41, signed: -2, money: -123, flag: true, text, raw: [1, 2], real: 1.0 };
        unit.insert(&all).await?;
        assert_eq!(unit.get::<All>(41).await?.as_ref(), Some(&all));

        let (pcb, mut area) = (unit.ims().pcb(Name::new("ALL")).unwrap(), Vec::new());
        assert_eq!(unit.ims().call(pcb, Function::Gu, &[], &mut area).await?, Status::OK);
        assert_eq!(area, b"\x04\x1F\xFF\xFE\x00\x12\x3D\x01\xC3\xA9) \0\0\x01\x02\x3F\x80\0\0\0\0");

        for (bad, reason) in [
            (All { text: "ééé".into(), ..all.clone() }, "All.text holds at most 4 bytes"),
            (All { money: 100_000, ..all.clone() }, "All.money holds at most 5 digits"),
        ] {
            let error = unit.insert(&bad).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::DoesNotFit);
            assert!(error.to_string().starts_with(reason), "{error}");
        }
        Ok(())
    });
}

#[test]
fn signed_keys_scan_in_numeric_order() {
    run(library(), async |unit| {
        for number in [256, -1, i32::MAX, 0, i32::MIN, 1] {
            unit.insert(&shelf(number)).await?;
        }
        let all = unit.scan::<Shelf>().take(unit, 10).await?;
        assert_eq!(all, [i32::MIN, -1, 0, 1, 256, i32::MAX].map(shelf));
        let mut some = unit.scan::<Shelf>().from(-5).through(256);
        assert_eq!(some.take(unit, 3).await?, [-1, 0, 1].map(shelf));
        assert_eq!(some.take(unit, 3).await?, [shelf(256)]);
        assert_eq!(some.next(unit).await?, None);
        Ok(())
    });
}

#[test]
fn children_stay_under_their_parent_and_go_with_it() {
    let system = run(library(), async |unit| {
        for number in [1, 2] {
            unit.insert(&shelf(number)).await?;
            unit.insert_under(number, &book("Ulys")).await?;
            unit.insert_under(number, &book("Emma")).await?;
            unit.insert_under((number, "Emma"), &Note { page: 9 }).await?;
            unit.insert_under((number, "Emma"), &Note { page: 3 }).await?;
        }
        assert_eq!(unit.children::<Book>(1).take(unit, 9).await?, ["Emma", "Ulys"].map(book));
        assert_eq!(unit.children::<Book>(1).from("F").take(unit, 9).await?, [book("Ulys")]);
        assert_eq!(unit.children::<Note>((1, "Ulys")).next(unit).await?, None);
        assert_eq!(unit.children::<Note>((1, "Too long")).next(unit).await?, None);
        assert_eq!(unit.get::<Book>((1, "Emma, 2nd edition")).await?, None);
        assert_eq!(unit.insert(&shelf(1)).await.unwrap_err().kind(), ErrorKind::Duplicate);
        let orphan = unit.insert_under(0, &book("Emma")).await;
        assert_eq!(orphan.unwrap_err().kind(), ErrorKind::NoParent);

        let first = unit.hold::<Shelf>(1).await?.unwrap();
        unit.delete(first).await?;
        unit.insert(&shelf(1)).await
    });
    assert_eq!(system.children::<Book>(1), []);
    assert_eq!(system.children::<Note>((2, "Emma")), [Note { page: 9 }, Note { page: 3 }]);
    assert_eq!(system.get::<Note>(((2, "Emma"), ())), Some(Note { page: 9 }));
}

#[test]
fn a_hold_that_cannot_be_honoured_says_why() {
    run(library(), async |unit| {
        unit.insert(&shelf(1)).await?;
        unit.insert_under(1, &Visit { day: 1, visitor: 1 }).await?;
        let visit = unit.hold::<Visit>((1, 1)).await?.unwrap();
        let mut held = unit.hold::<Shelf>(1).await?.unwrap();
        assert!(unit.replace(&visit).await.unwrap_err().to_string().contains("no unique key"));
        held.number = 2;
        assert!(unit.replace(&held).await.unwrap_err().to_string().contains("key cannot change"));
        let again = unit.hold::<Shelf>(1).await?.unwrap();
        unit.delete(again).await?;
        assert!(unit.replace(&held).await.unwrap_err().to_string().contains("was deleted"));
        Ok(())
    });
}

#[test]
fn twins_with_equal_keys_are_each_scanned_once() {
    run(library(), async |unit| {
        let visits = [(1, 1), (2, 2), (2, 3), (2, 4), (3, 5)];
        let visits = visits.map(|(day, visitor)| Visit { day, visitor });
        unit.insert(&shelf(1)).await?;
        for visit in &visits {
            unit.insert_under(1, visit).await?;
        }
        let (mut scan, mut seen) = (unit.children::<Visit>(1), Vec::new());
        while let Some(visit) = scan.next(unit).await? {
            unit.get::<Shelf>(1).await?;
            seen.push(visit);
        }
        assert_eq!(seen, visits);

        let mut scan = unit.children::<Visit>(1).from(2).through(2);
        while let Some(visit) = scan.hold_next(unit).await? {
            unit.delete(visit).await?;
        }
        let mut scan = unit.children::<Visit>(1);
        assert_eq!(scan.next(unit).await?.as_ref(), visits.first());
        assert_eq!(scan.next(unit).await?.as_ref(), visits.last());
        unit.insert_under(1, &visits[0]).await?;
        assert!(scan.next(unit).await.unwrap_err().to_string().contains("lost its place"));
        Ok(())
    });
}

#[test]
fn interleaved_holds_and_scans_match_a_map() {
    run(library(), async |unit| {
        let mut random = fastrand::Rng::with_seed(7);
        let mut model = BTreeMap::new();
        let (mut scan, mut passed) = (unit.scan::<Shelf>(), i32::MIN);
        let mut kept = None;
        for _ in 0..3000 {
            let (number, count) = (random.i32(-12..12), random.u16(..));
            match random.u8(..6) {
                0 => {
                    let inserted = unit.insert(&Shelf { number, count }).await.is_ok();
                    assert_eq!(inserted, !model.contains_key(&number));
                    model.entry(number).or_insert(count);
                }
                1 => {
                    kept = unit.hold::<Shelf>(number).await?;
                    assert_eq!(kept.as_ref().map(|held| &held.count), model.get(&number));
                }
                2 if let Some(held) = &mut kept => {
                    held.count = count;
                    unit.replace(held).await?;
                    model.insert(held.number, count);
                }
                3 if let Some(held) = kept.take() => {
                    model.remove(&held.number);
                    unit.delete(held).await?;
                }
                _ => {
                    let found = scan.hold_next(unit).await?;
                    let pair = found.as_ref().map(|held| (&held.number, &held.count));
                    assert_eq!(pair, model.range(passed + 1..).next());
                    match &found {
                        Some(held) => passed = held.number,
                        None => (scan, passed) = (unit.scan(), i32::MIN),
                    }
                    kept = if random.bool() { found } else { kept };
                }
            }
        }
        Ok(())
    });
}

#[test]
fn fields_added_later_read_as_empty() {
    #[derive(Segment, Debug, PartialEq)]
    #[segment(name = "SHELF")]
    struct Longer {
        #[segment(key)]
        number: i32,
        count: u16,
        #[segment(bytes = 5)]
        label: String,
        #[segment(packed, bytes = 3)]
        price: u32,
        full: bool,
        weight: i64,
    }
    let mut system = TestSystem::start(Application::new().segment::<Shelf>());
    system.insert(&Shelf { number: 1, count: 2 });
    system.upgrade(Application::new().segment::<Longer>());
    let label = String::new();
    let expected = Longer { number: 1, count: 2, label, price: 0, full: false, weight: 0 };
    assert_eq!(system.scan::<Longer>(), [expected]);
}

#[test]
fn reserved_bytes_and_new_children_need_no_reload() {
    #[derive(Segment)]
    #[segment(name = "SHELF", bytes = 20)]
    struct Roomy {
        #[segment(key)]
        number: i32,
    }

    #[derive(Segment, Debug, PartialEq)]
    #[segment(name = "SHELF", bytes = 20)]
    struct Filled {
        #[segment(key)]
        number: i32,
        #[segment(bytes = 5)]
        label: String,
        #[segment(packed, bytes = 3)]
        price: i32,
    }

    #[derive(Segment)]
    #[segment(parent = Filled)]
    struct Dust {
        grams: u8,
    }
    let mut system = TestSystem::start(Application::new().segment::<Roomy>());
    system.insert(&Roomy { number: 1 });
    system.upgrade(Application::new().segment::<Dust>());
    system.insert_under(1, &Dust { grams: 2 });
    assert_eq!(system.scan::<Filled>(), [Filled { number: 1, label: String::new(), price: 0 }]);
}

#[test]
#[should_panic(expected = "COUNT")]
fn a_field_added_in_the_middle_stops_the_start() {
    #[derive(Segment)]
    #[segment(name = "SHELF")]
    struct Shifted {
        #[segment(key)]
        number: i32,
        height: u16,
        count: u16,
    }
    let mut system = TestSystem::start(Application::new().segment::<Shelf>());
    system.insert(&shelf(1));
    system.upgrade(Application::new().segment::<Shifted>());
}

#[test]
fn an_application_can_define_its_own_fields() {
    #[derive(Debug, PartialEq)]
    struct Grade(char);

    impl downey::Field for Grade {
        const BYTES: Option<usize> = Some(1);

        fn read(bytes: &[u8]) -> Result<Self, String> {
            Ok(Self(bytes[0].into()))
        }

        fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
            bytes[0] = self.0.try_into().map_err(|_| "takes one Latin letter")?;
            Ok(())
        }
    }

    #[derive(Segment)]
    struct Exam {
        #[segment(key)]
        id: [u8; 2],
        grade: Grade,
    }
    let system = run(Application::new().segment::<Exam>(), async |unit| {
        let error = unit.insert(&Exam { id: *b"ab", grade: Grade('Ω') }).await.unwrap_err();
        assert_eq!(error.to_string(), "Exam.grade takes one Latin letter");
        unit.insert(&Exam { id: *b"ab", grade: Grade('A') }).await
    });
    assert_eq!(system.get::<Exam>(*b"ab").unwrap().grade, Grade('A'));
}

#[test]
fn an_application_can_define_its_own_keys() {
    /// The highest comes first.
    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Score(u8);

    impl downey::Field for Score {
        const BYTES: Option<usize> = Some(1);
        const ENCODING: downey::Encoding = downey::Encoding::Unsigned;

        fn read(bytes: &[u8]) -> Result<Self, String> {
            Ok(Self(bytes[0]))
        }

        fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
            bytes[0] = self.0;
            Ok(())
        }
    }

    impl downey::KeyField for Score {
        type Borrowed<'a> = u8;
        const KEY_ENCODING: downey::Encoding = downey::Encoding::Bytes;

        fn as_key(&self) -> u8 {
            self.0
        }

        fn write_key(key: u8, bytes: &mut [u8]) -> Result<(), String> {
            bytes[0] = 100_u8.checked_sub(key).ok_or("is at most 100")?;
            Ok(())
        }

        fn read_key(bytes: &[u8]) -> Result<Self, String> {
            Ok(Self(100 - bytes[0]))
        }
    }

    #[derive(Segment)]
    struct Rank {
        #[segment(key)]
        best: Score,
        worst: Score,
    }
    let system = run(Application::new().segment::<Rank>(), async |unit| {
        let rank = |best| Rank { best: Score(best), worst: Score(best / 10) };
        let error = unit.insert(&rank(101)).await.unwrap_err();
        assert_eq!(error.to_string(), "Rank.best is at most 100");
        for best in [20, 90, 50] {
            unit.insert(&rank(best)).await?;
        }
        Ok(())
    });
    let order: Vec<_> = system.scan::<Rank>().iter().map(|rank| rank.best.0).collect();
    assert_eq!(order, [90, 50, 20]);
    assert_eq!(system.get::<Rank>(50).unwrap().worst, Score(5));
}
