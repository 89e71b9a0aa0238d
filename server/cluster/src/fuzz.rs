//! What must hold for any bytes from a peer or a file. Property tests and `fuzz/` both check it.

use loco_core::NodeId;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::rpc::reencode;
use crate::snapshot::{Header, Reader, Writer};
use crate::state::{ClusterId, SaveId};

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

#[test]
fn no_bytes_upset_the_reader_of_snapshots_or_of_messages() {
    use proptest::prelude::*;
    let byte = prop_oneof![8 => Just(0), 2 => 0..5u8, 1 => any::<u8>()];
    locokv_testing::check(proptest::collection::vec(byte, 0..80), |bytes| {
        check_snapshot(&bytes);
        check_message(&bytes);
    });
}
