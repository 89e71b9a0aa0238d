//! A client's bytes as text, for quoting them in a message.

use std::borrow::Cow;

/// Up to `most` of a client's bytes, as text. As in Redis, a NUL ends it.
pub fn excerpt(bytes: &[u8], most: usize) -> Cow<'_, str> {
    String::from_utf8_lossy(
        &bytes[..bytes.iter().take(most).take_while(|&&byte| byte != 0).count()],
    )
}
