//! Single behaviours, with the results that Redis gives.

use locokv_store::Entry;

use crate::sizes::Sizes;
use crate::streams::{Id, NewId, Position, Stream, StreamError, Threshold, Trim};

const FIELDS: [&[u8]; 4] = [b"sensor", b"1234", b"state", b"running"];

fn id(ms: u64, sequence: u64) -> Id {
    Id { ms, sequence }
}

fn filled<'e>(entry: &'e mut Entry<'static>, len: u64) -> Stream<&'e mut Entry<'static>> {
    let mut stream = Stream::open(entry, &Sizes::FULL).unwrap();
    for ms in 1..=len {
        stream.add(NewId::Automatic, FIELDS.into_iter(), ms).unwrap();
    }
    stream
}

#[test]
fn ids_are_read_as_loosely_as_in_redis() {
    for (text, expected) in [("5", id(5, 9)), (" +05-07", id(5, 7)), ("1--01", id(1, u64::MAX))] {
        assert_eq!(Id::parse(text.as_bytes(), 9), Some(expected), "{text}");
    }
    for text in ["", "-", "+", "1-", "-1", "1--1", "1-*", "1 ", "++1", "18446744073709551616"] {
        assert_eq!(Id::parse(text.as_bytes(), 0), None, "{text}");
    }
}

#[test]
fn a_new_id_follows_the_last_whatever_the_clock_says() {
    assert_eq!(NewId::Automatic.after(id(5, 1), 9), Ok(id(9, 0)));
    assert_eq!(NewId::Automatic.after(id(5, u64::MAX), 3), Ok(id(6, 0)));
    assert_eq!(NewId::InMillisecond(0).after(Id::ZERO, 3), Ok(id(0, 1)));
    assert_eq!(NewId::InMillisecond(5).after(id(5, u64::MAX), 3), Err(StreamError::IdNotRising));
    assert_eq!(NewId::Automatic.after(Id::MAX, 3), Err(StreamError::IdsExhausted));
}

#[test]
fn an_approximate_trim_removes_whole_hundreds_or_all() {
    let mut entry = Entry::default();
    let mut stream = filled(&mut entry, 550);
    for (len, limit, removed) in [(451, 999, 0), (0, 299, 200), (51, 999, 200), (0, 150, 150)] {
        let trim = Trim { threshold: Threshold::MaxLen(len), limit: Some(limit) };
        assert_eq!(stream.trim(trim), Ok(removed));
    }
    stream.save();
    assert!(entry.exists());
}

#[test]
fn an_approximate_trim_finishes_the_hundred_that_an_exact_one_began() {
    let mut entry = Entry::default();
    let mut stream = filled(&mut entry, 1000);
    for (len, limit, removed) in [(555, None, 445), (444, Some(999), 55), (400, Some(999), 100)] {
        assert_eq!(stream.trim(Trim { threshold: Threshold::MaxLen(len), limit }), Ok(removed));
    }
}

#[test]
fn a_lag_is_unknown_while_a_deleted_entry_is_ahead() {
    let mut entry = Entry::default();
    let mut stream = filled(&mut entry, 5);
    stream
        .create_group(b"g", Position { last_delivered_id: Id::ZERO, entries_read: None })
        .unwrap();
    let mut group = stream.group(b"g").unwrap().unwrap();
    stream.deliver_new(&mut group, b"c", 1, true, 0).unwrap();
    assert_eq!(stream.lag(&group), Some(4));
    stream.delete(id(3, 0)).unwrap();
    assert_eq!(stream.lag(&group), None);
    stream.deliver_new(&mut group, b"c", 9, true, 0).unwrap();
    assert_eq!((stream.lag(&group), group.position.entries_read), (Some(0), Some(5)));
}

#[test]
fn an_entry_takes_no_more_than_in_a_listpack() {
    const LEN: u64 = 20_000;
    /// Its flags, the two parts of its id and its count of items, and then its two values.
    const LISTPACK_BYTES: u64 = 4 * 2 + 3 + 9;
    let mut entry = Entry::default();
    let mut stream = Stream::open(&mut entry, &Sizes::FULL).unwrap();
    for step in 0..LEN {
        stream.add(NewId::Automatic, FIELDS.into_iter(), (1 << 41) + step * 1000).unwrap();
    }
    stream.save();
    assert!(entry.root_head().unwrap().bytes <= LEN * LISTPACK_BYTES);
}
