//! The encoding that Redis would keep a string in.

use locokv_resp::parse_integer;
use locokv_store::Encoding;

/// The longest value that Redis keeps inside its object.
const EMBEDDED_BYTES: usize = 44;

pub fn encoding_name(value: &[u8], encoding: Encoding) -> &'static str {
    match encoding {
        Encoding::Natural if parse_integer(value).is_some() => "int",
        Encoding::Natural | Encoding::Text if value.len() <= EMBEDDED_BYTES => "embstr",
        _ => "raw",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_follows_the_value_and_how_it_was_written() {
        let encodings = [Encoding::Natural, Encoding::Text, Encoding::Raw];
        assert_eq!(
            encodings.map(|encoding| encoding_name(b"7", encoding)),
            ["int", "embstr", "raw"]
        );
        assert_eq!(
            [44, 45].map(|len| encoding_name(&vec![b'a'; len], Encoding::Natural)),
            ["embstr", "raw"]
        );
    }
}
