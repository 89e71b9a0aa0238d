//! The writer and the reader together.

use loco_core::NodeId;
use locokv_store::{Attributes, Database, Encoding, Item, Part, Partition, RootHead, ValueType};
use proptest::collection::vec;
use proptest::prelude::*;

use super::format::{FORMAT, Header, MAGIC};
use super::reader::Reader;
use super::writer::Writer;
use crate::state::{ClusterId, SaveId};

type Keys = Vec<(usize, Vec<u8>, Vec<u8>)>;

const SAMPLE: Header =
    Header { cluster: ClusterId(7), save: SaveId { number: 2, nonce: 3 }, node: NodeId(4) };

fn item<'a>(key: &'a [u8], value: &'a [u8]) -> Item<'a> {
    let (bits, expires_at) = (value.len() as u64, key.first().map(|&byte| u64::from(byte) << 55));
    Item {
        database: Database::wrapping(bits),
        key,
        value,
        attributes: Attributes {
            expires_at,
            value_type: ValueType::ALL[key.len() % ValueType::ALL.len()],
            encoding: Encoding::from_bits(bits % 3),
            room: 0,
        },
        part: match (key.len(), bits % 2) {
            (24, _) => Part::Page { stamp: 0 },
            (_, 0) => Part::Whole,
            _ => Part::Root(RootHead::from_bytes(&std::array::from_fn(|index| {
                (index + key.len()) as u8
            }))),
        },
    }
}

fn write(keys: &Keys) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), SAMPLE).unwrap();
    for (partition, key, value) in keys {
        writer.add(Partition::new(*partition), item(key, value)).unwrap();
    }
    writer.finish().unwrap()
}

fn read(bytes: &[u8]) -> std::io::Result<Keys> {
    let (mut reader, mut keys) = (Reader::new(bytes)?, Keys::new());
    assert_eq!(reader.header(), SAMPLE);
    while let Some(block) = reader.next_block()? {
        assert!(block.items.iter().all(|read| *read == item(read.key, read.value)));
        keys.extend(
            block
                .items
                .iter()
                .map(|item| (block.partition.index(), item.key.into(), item.value.into())),
        );
    }
    Ok(keys)
}

fn keys() -> impl Strategy<Value = Keys> {
    vec((0..3usize, vec(any::<u8>(), 0..25), vec(any::<u8>(), 0..40)), 0..12)
}

#[test]
fn keys_read_back_as_they_were_written() {
    locokv_testing::check(keys(), |keys| assert_eq!(read(&write(&keys)).unwrap(), keys));
}

#[test]
fn any_truncation_any_flipped_bit_and_anything_appended_is_noticed() {
    locokv_testing::check((keys(), any::<prop::sample::Index>(), 0..8u8), |(keys, place, bit)| {
        let mut bytes = write(&keys);
        let place = place.index(bytes.len());
        assert!(read(&bytes[..place]).is_err());
        assert!(read(&[&bytes[..], b"x"].concat()).is_err());
        bytes[place] ^= 1 << bit;
        assert!(read(&bytes).is_err());
    });
}

#[test]
fn a_file_cannot_pass_for_one_of_another_format() {
    for format in 0..FORMAT {
        let mut bytes = write(&Keys::new());
        bytes[MAGIC.len()..][..4].copy_from_slice(&format.to_le_bytes());
        assert!(read(&bytes).is_err(), "{format}");
    }
}

#[test]
fn only_the_exact_name_of_a_save_is_taken_for_one() {
    assert_eq!(SaveId::of_file(&SAMPLE.save.to_string()), Some(SAMPLE.save));
    assert_eq!(SaveId::of_file(&format!("{}.backup", SAMPLE.save)), None);
}
