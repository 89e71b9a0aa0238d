//! What must hold for any bytes from a client. Property tests and `fuzz/` both check it.

use crate::request::{Limits, Parser, ProtocolError};

type Requests = Vec<Vec<Vec<u8>>>;

pub(crate) fn parse_in_pieces(bytes: &[u8], piece: usize) -> (Requests, Option<ProtocolError>) {
    let mut parser =
        Parser::new(Limits { argument_bytes: 300, arguments: 10, request_bytes: 1000 });
    let (mut buffer, mut requests) = (Vec::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        buffer.extend_from_slice(piece);
        loop {
            let outcome = parser.fill(&mut buffer, 3);
            requests.extend(
                parser.batch(&buffer).map(|request| request.from(0).map(Vec::from).collect()),
            );
            let drained = parser.batch(&buffer).len() == 0;
            parser.clear(&mut buffer);
            match outcome {
                Err(error) => return (requests, Some(error)),
                Ok(()) if drained => break,
                Ok(()) => {}
            }
        }
    }
    (requests, None)
}

/// A client's bytes mean the same however they are cut.
pub fn check_request(bytes: &[u8]) {
    let whole = parse_in_pieces(bytes, usize::MAX);
    [1, 2 + bytes.len() % 7]
        .into_iter()
        .for_each(|piece| assert_eq!(parse_in_pieces(bytes, piece), whole));
}
