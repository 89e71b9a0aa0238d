//! The expected bytes and counts are those of redis-server 7.0.15.

use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn of_numbers(numbers: Range<u32>) -> Vec<u8> {
    let mut value = new();
    add(&mut value, numbers.map(|number| number.to_string())).unwrap();
    value
}

/// The length, and a checksum that a script can work out in Redis.
fn fingerprint(value: &[u8]) -> (usize, u64) {
    (value.len(), value.iter().fold(0, |sum, &byte| (sum * 31 + u64::from(byte)) % 1_000_000_007))
}

#[test]
fn a_count_is_cached_until_an_element_changes_the_value() {
    let mut value = new();
    assert_eq!(value, b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff");
    assert_eq!((count(&value), add(&mut value, ["a", "b", "c"])), (Ok(0), Ok(true)));
    assert_eq!((cached_count(&value), count_and_cache(&mut value)), (Ok(None), Ok(3)));
    assert_eq!(value, b"HYLL\x01\0\0\0\x03\0\0\0\0\0\0\0`\xf3\x80P\xb1\x84K\xfb\x80BZ");
    assert_eq!((add(&mut value, ["b"]), cached_count(&value)), (Ok(false), Ok(Some(3))));
    assert_eq!((add(&mut value, ["d", "b"]), cached_count(&value)), (Ok(true), Ok(None)));
}

#[test]
fn values_have_the_bytes_and_counts_of_redis_in_both_encodings() {
    for (elements, estimate, expected) in [
        (100, 100, (287, 481_465_735)),
        (1000, 1001, (1923, 182_857_027)),
        (1600, 1611, (2926, 176_708_704)),
        (1700, 1709, (12_304, 984_496_084)),
        (100_000, 99_565, (12_304, 436_296_579)),
    ] {
        let mut value = of_numbers(0..elements);
        assert_eq!((count_and_cache(&mut value), fingerprint(&value)), (Ok(estimate), expected));
    }
}

#[test]
fn a_merge_stays_sparse_only_while_its_parts_are_and_it_fits() {
    for (other, estimate, expected) in [
        (500..1500, 1512, (2781, 838_649_666)),
        (1000..2500, 2517, (12_304, 886_284_119)),
        (0..100_000, 99_565, (12_304, 942_473_790)),
    ] {
        let (mut union, mut destination) = (Union::default(), of_numbers(5000..5010));
        union.include(&of_numbers(0..1000)).unwrap();
        union.include(&of_numbers(other)).unwrap();
        union.merge_into(&mut destination).unwrap();
        assert_eq!((union.count(), fingerprint(&destination)), (estimate, expected));
    }
}

#[test]
fn a_wrong_header_is_told_from_wrong_runs() {
    let with = |offset: usize, byte| {
        let mut value = new();
        value[offset] = byte;
        value
    };
    for value in [vec![], new()[..15].to_vec(), with(0, b'h'), with(4, 0), with(4, 2)] {
        assert_eq!(validate(&value), Err(Error::NotAHyperLogLog));
    }
    for value in [new()[..17].to_vec(), with(17, 0xfe), [&new()[..], b"hello"].concat()] {
        assert_eq!(validate(&value), Err(Error::Corrupted));
        assert_eq!(count(&value), Err(Error::Corrupted));
    }
}

#[test]
fn registers_that_are_all_at_the_highest_rank_count_as_the_lowest_integer() {
    let value = [&b"HYLL\0\0\0\0\0\0\0\0\0\0\0\x80"[..], &[0xf3, 0x3c, 0xcf].repeat(4096)].concat();
    assert_eq!(count(&value), Ok(i64::MIN));
}

#[test]
fn would_change_foretells_add() {
    locokv_testing::check((0..2500u32, vec(0..3000u32, 0..3)), |(held, numbers)| {
        let before = of_numbers(0..held);
        let elements: Vec<_> = numbers.iter().map(u32::to_string).collect();
        let mut value = before.clone();
        let has_changed = add(&mut value, &elements).unwrap();
        assert_eq!(would_change(&before, &elements), Ok(has_changed));
        assert_eq!((value != before, validate(&value)), (has_changed, Ok(())));
    });
}

#[test]
fn any_bytes_give_a_result_or_the_error_that_validate_gives() {
    let values = prop_oneof![
        vec(any::<u8>(), 0..40),
        vec(any::<u8>(), 0..400).prop_map(|runs| [&new()[..header::BYTES], &runs].concat()),
        (0..200u32).prop_map(|held| of_numbers(0..held)),
        any::<[u8; 3]>().prop_map(|group| {
            [&header::new(header::Encoding::Dense)[..], &group.repeat(4096)].concat()
        }),
    ];
    let damage = vec(any::<(prop::sample::Index, u8)>(), 0..3);
    locokv_testing::check((values, damage), |(mut value, damage)| {
        for (place, byte) in damage {
            let offset = place.index(value.len() + 1);
            value.splice(offset..value.len().min(offset + 1), [byte]);
        }
        let (verdict, mut union) = (validate(&value), Union::default());
        assert_eq!(union.include(&value), verdict);
        assert_eq!(union.merge_into(&mut value.clone()), verdict);
        assert_eq!(union.merge_into(&mut new()), Ok(()));
        union.count();
        let elements = ["a", "b", "c", "d"];
        let errors = [
            would_change(&value, elements).err(),
            count_and_cache(&mut value).err(),
            add(&mut value, elements).err(),
        ];
        assert!(errors.into_iter().flatten().all(|error| Err(error) == verdict));
    });
}
