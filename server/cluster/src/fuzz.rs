//! What must hold for any bytes from a peer or a file. Property tests and `fuzz/` both check it.

use std::io::Cursor;

use loco_core::NodeId;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::disk::{ALIGNMENT, AlignedBuffer};
use crate::rpc::reencode;
use crate::snapshot::{Header, Reader, Writer};
use crate::state::{ClusterId, SaveId};
use crate::wal;

/// A peer's message is refused, or is one that could have been sent.
pub fn check_message(bytes: &[u8]) {
    if let Some(canonical) = reencode(bytes) {
        assert_eq!(reencode(&canonical).as_ref(), Some(&canonical));
    }
}

/// A file is refused, or yields no more than it holds. The bytes are also tried as a block with the
/// right checksum, which no search would find.
pub fn check_snapshot(bytes: &[u8]) {
    let header =
        Header { cluster: ClusterId(1), save: SaveId { number: 1, nonce: 1 }, node: NodeId(1) };
    let mut sealed = Writer::new(Vec::new(), header).and_then(Writer::finish).unwrap();
    let (kind, body) = bytes.split_first_chunk().unwrap_or((&[0; 2], &[]));
    let block = [kind, &(body.len() as u32).to_le_bytes()[..], body].concat();
    // In place of the end block, which has a head and a checksum only.
    sealed.truncate(sealed.len() - 14);
    let checksum = xxh3_64_with_seed(&block, u64::from_le_bytes(*sealed.last_chunk().unwrap()));
    sealed.extend(block.into_iter().chain(checksum.to_le_bytes()));
    assert!(Reader::new(&sealed[..]).is_ok());
    for mut reader in [bytes, &sealed].into_iter().flat_map(Reader::new) {
        let mut total = 0;
        while let Ok(Some(block)) = reader.next_block() {
            total +=
                block.items.iter().map(|item| item.key.len() + item.value.len()).sum::<usize>();
        }
        assert!(total <= bytes.len());
    }
}

/// A segment of the log is refused, or yields no more than it holds. The bytes are also tried as a block's batches with
/// the right checksums, and as damage to such a segment, which then yields only what was written.
pub fn check_wal(bytes: &[u8]) {
    let (header, mut buffer) =
        (wal::Header { number: 1, ..wal::Header::default() }, AlignedBuffer::default());
    let mut whole = wal::encode_header(&header, &mut buffer).to_vec();
    for _ in 0..2 {
        let head = wal::BlockHead { synced_len: whole.len() as u64, ..wal::BlockHead::default() };
        whole.extend(wal::encode_block(
            (&header, head.synced_len),
            head,
            &[bytes],
            &[],
            &mut buffer,
        ));
    }
    let blocks_of = |file: &[u8]| {
        let (mut reader, mut blocks) = (wal::Reader::new(Cursor::new(file), None)?, Vec::new());
        while let Some(block) = reader.next_block()? {
            blocks.push(block.batches.to_vec());
        }
        std::io::Result::Ok(blocks)
    };
    assert_eq!(blocks_of(&whole).unwrap(), [bytes; 2]);
    assert!(wal::Entries::new(bytes).count() <= bytes.len());
    for file in [bytes, &[&whole[..ALIGNMENT], bytes].concat()] {
        assert!(
            blocks_of(file).unwrap_or_default().iter().map(Vec::len).sum::<usize>() <= bytes.len()
        );
    }
    if let Some((&place, damage)) = bytes.split_first_chunk() {
        let (start, last_block) =
            (usize::from(u16::from_le_bytes(place)) % whole.len(), (whole.len() + ALIGNMENT) / 2);
        whole[start..].iter_mut().zip(damage).for_each(|(byte, flipped)| *byte ^= flipped);
        if let Ok(blocks) = blocks_of(&whole) {
            assert!(blocks.iter().all(|block| block == bytes));
            assert!(
                blocks.len() == 2 || start + damage.len() > last_block,
                "damage has passed for a torn tail"
            );
        }
    }
}

#[test]
fn no_bytes_upset_the_reader_of_snapshots_logs_or_messages() {
    use proptest::prelude::*;
    let byte = prop_oneof![8 => Just(0), 2 => 0..5u8, 1 => any::<u8>()];
    locokv_testing::check(proptest::collection::vec(byte, 0..80), |bytes| {
        check_snapshot(&bytes);
        check_wal(&bytes);
        check_message(&bytes);
    });
}
