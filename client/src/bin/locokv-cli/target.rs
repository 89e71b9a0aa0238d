//! Whom to connect to, from flags or a URL. No message here repeats a password.

use std::path::Path;
use std::time::Duration;

use locokv_client::{Client, Error, Options, Tls};
use percent_encoding::percent_decode_str;

use crate::Fatal;
use crate::arguments::Arguments;

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 6379;

#[derive(Clone)]
pub struct Target {
    pub addresses: Vec<String>,
    /// `None` if none was asked for.
    pub database: Option<u32>,
    pub timeout: Option<Duration>,
    options: Options,
}

#[derive(Debug, Default, PartialEq)]
struct Url {
    address: String,
    is_tls: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    database: Option<u32>,
}

impl Target {
    pub fn of(arguments: &Arguments) -> Result<Self, Fatal> {
        let Arguments { host, port, nodes, cacert, sni, .. } = arguments;
        let mut url = match &arguments.url {
            Some(text) => Url::parse(text)?,
            None => Url {
                address: join(
                    host.as_deref().unwrap_or(DEFAULT_HOST),
                    port.unwrap_or(DEFAULT_PORT),
                ),
                ..Url::default()
            },
        };
        let password = match &arguments.pass_file {
            Some(path) => Some(read_password(path)?),
            None if arguments.askpass => Some(ask_password()?),
            None => arguments.password.clone(),
        };
        let inherited =
            || std::env::var("REDISCLI_AUTH").ok().filter(|text| !text.is_empty()).map(Into::into);
        url.password = password.map(Into::into).or(url.password).or_else(inherited);
        url.user = arguments.user.clone().map(Into::into).or(url.user);
        (url.is_tls, url.database) =
            (url.is_tls || arguments.tls, arguments.database.or(url.database));
        let mut target = url.into_target(arguments.timeout, cacert.as_deref(), sni.as_deref())?;
        if !nodes.is_empty() {
            target.addresses = nodes
                .iter()
                .map(|node| with_port(node))
                .collect::<Option<_>>()
                .ok_or("write --nodes as HOST:PORT,HOST:PORT")?;
        }
        Ok(target)
    }

    pub fn of_url(
        text: &str,
        timeout: Option<Duration>,
        authorities: Option<&Path>,
    ) -> Result<Self, Fatal> {
        Url::parse(text)?.into_target(timeout, authorities, None)
    }

    pub async fn connect(&self) -> Result<Client, Error> {
        Client::connect(self.addresses.clone(), self.options.clone()).await
    }
}

impl Url {
    fn parse(text: &str) -> Result<Self, &'static str> {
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

    fn into_target(
        self,
        timeout: Option<Duration>,
        authorities: Option<&Path>,
        name: Option<&str>,
    ) -> Result<Target, Fatal> {
        let mut options = Options::default().database(self.database.unwrap_or(0));
        options = match (self.user, self.password) {
            (Some(user), Some(password)) => options.user(user, password),
            (None, Some(password)) => options.password(password),
            (Some(_), None) => return Err("a user needs a password".into()),
            (None, None) => options,
        };
        if let Some(timeout) = timeout {
            options = options.timeout(if timeout.is_zero() { Duration::MAX } else { timeout });
        }
        if self.is_tls {
            let tls =
                authorities.map_or_else(Tls::with_system_authorities, Tls::with_authorities)?;
            options = options.tls(name.into_iter().try_fold(tls, Tls::server_name)?);
        } else if authorities.is_some() || name.is_some() {
            return Err(
                "a certificate or its name has no effect without --tls or a rediss:// URL".into()
            );
        }
        Ok(Target { addresses: vec![self.address], database: self.database, timeout, options })
    }
}

pub fn flaw_of_url(text: &str) -> Option<&'static str> {
    Url::parse(text).err()
}

fn read_password(path: &Path) -> Result<String, Fatal> {
    let text = locokv_text::read_file(path)
        .map_err(|cause| format!("cannot read the password from {}: {cause}", path.display()))?;
    match locokv_text::secret_in(&text) {
        "" => Err(format!("{} holds no password", path.display()).into()),
        password => Ok(password.into()),
    }
}

fn ask_password() -> Result<String, Fatal> {
    let terminal = console::Term::stderr();
    if !terminal.is_term() {
        return Err("--askpass needs a terminal. Set REDISCLI_AUTH instead".into());
    }
    terminal.write_str("Password: ")?;
    Ok(terminal.read_secure_line()?)
}

pub fn join(host: &str, port: u16) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

fn with_port(place: &str) -> Option<String> {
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
