//! `redis://` URLs, and addresses with or without a port.

use percent_encoding::percent_decode_str;

pub const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, Default, PartialEq)]
pub struct Url {
    pub address: String,
    pub is_tls: bool,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: Option<u32>,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        Self::take_apart(text).ok_or(
            "write the URL as redis://HOST, or in full as redis://USER:PASSWORD@HOST:PORT/DATABASE",
        )
    }

    fn take_apart(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let is_tls =
            ["redis", "rediss"].iter().position(|known| scheme.eq_ignore_ascii_case(known))? == 1;
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // As for redis-cli, a lone word is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (place, database) = rest.split_once('/').unwrap_or((rest, ""));
        let decode = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).collect());
        let database = if database.is_empty() { None } else { Some(database.parse().ok()?) };
        Some(Self {
            address: with_port(place)?,
            is_tls,
            user: decode(user),
            password: decode(password),
            database,
        })
    }
}

pub fn join(host: &str, port: u16) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

pub fn with_port(place: &str) -> Option<String> {
    let (host, port) = match place.rsplit_once(':').filter(|_| !place.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (place, DEFAULT_PORT),
    };
    (!host.is_empty()).then(|| join(host, port))
}

#[test]
fn urls_are_read_as_redis_cli_reads_them() {
    let expected = Url {
        address: "[::1]:6379".into(),
        is_tls: true,
        user: Some(b"me".into()),
        password: Some(b"p@ss/:".into()),
        database: Some(3),
    };
    assert_eq!(Url::parse("REDISS://me:p%40ss/:@[::1]/3"), Ok(expected));
    let plain = Url::parse("redis://sesame@host:7000/").unwrap();
    assert_eq!(
        (&*plain.address, plain.user, plain.password, plain.database),
        ("host:7000", None, Some(b"sesame".into()), None)
    );
    for wrong in ["host:6379", "http://host", "redis://", "redis://host:port", "redis://host/one"] {
        assert!(Url::parse(wrong).is_err(), "{wrong}");
    }
}
