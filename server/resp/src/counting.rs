//! Counting replies that have been written.

use crate::integer::parse_integer;

/// How many replies `bytes` are, in RESP2 or RESP3. `None` unless all are whole.
pub fn count_replies(mut bytes: &[u8]) -> Option<usize> {
    let (mut count, mut awaited) = (0, 0usize);
    while let Some((&kind, rest)) = bytes.split_first() {
        let end = rest.windows(2).position(|pair| pair == b"\r\n")?;
        let len = || parse_integer(&rest[..end]).map(|len| usize::try_from(len).ok());
        bytes = &rest[end + 2..];
        count += usize::from(awaited == 0);
        awaited = awaited.saturating_sub(1);
        match kind {
            b'$' | b'=' | b'!' => bytes = bytes.get(len()?.map_or(0, |len| len + 2)..)?,
            b'*' | b'~' | b'>' => awaited += len()?.unwrap_or(0),
            b'%' => awaited += 2 * len()??,
            _ => {}
        }
    }
    (awaited == 0).then_some(count)
}

#[test]
fn nested_replies_count_once_and_a_part_of_one_is_no_reply() {
    let bytes =
        b"+OK\r\n$-1\r\n*-1\r\n*2\r\n$4\r\n\r\n*1\r\n%1\r\n:1\r\n~1\r\n_\r\n*0\r\n=5\r\ntxt:a\r\n";
    assert_eq!(count_replies(bytes), Some(6));
    assert_eq!(
        [&b""[..], b"*1\r\n", b"$2\r\na", b"+OK"].map(count_replies),
        [Some(0), None, None, None]
    );
}
