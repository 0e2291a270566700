//! `plait://user:password@host:port?sslmode=require&sslrootcert=FILE`.

use std::net::IpAddr;
use std::path::PathBuf;

use plaitdb::internal::ADMINISTRATOR;
use plaitdb::{Result, SqlState};

const DEFAULT_PORT: u16 = 32010;

#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub(crate) struct Address {
    pub user: String,
    pub password: Option<String>,
    pub host: String,
    pub port: u16,
    pub uses_tls: bool,
    /// Trusted in the place of the system's authorities.
    pub root_certificate: Option<PathBuf>,
}

fn unescaped(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next()?);
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

impl Address {
    pub(crate) fn parse(url: &str) -> Result<Self> {
        // The URL stays out of the message, since it may hold a password.
        Self::read(url).ok_or_else(|| {
            let form = "plait://[user[:password]@]host[:port][?sslmode=require|disable][&sslrootcert=FILE]";
            SqlState::INVALID_PARAMETER_VALUE.error("invalid URL").with_detail(format!("the form is {form}"))
        })
    }

    fn read(url: &str) -> Option<Self> {
        let rest = url.strip_prefix("plait://")?;
        let (authority, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, place) = authority
            .rsplit_once('@')
            .unwrap_or((ADMINISTRATOR, authority));
        let place = place
            .strip_suffix("/plait")
            .unwrap_or(place)
            .trim_end_matches('/');
        let (host, port) = match place.rsplit_once(':').filter(|_| !place.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()?),
            None => (place, DEFAULT_PORT),
        };
        let host = Some(host.trim_matches(['[', ']']))
            .filter(|host| !host.is_empty() && !host.contains('/'))?;
        let (user, password) = match login.split_once(':') {
            Some((user, password)) => (user, Some(unescaped(password)?)),
            None => (login, None),
        };
        let (mut uses_tls, mut root_certificate) = (None, None);
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=')? {
                ("sslmode", "require" | "verify-full") => uses_tls = Some(true),
                ("sslmode", "disable") => uses_tls = Some(false),
                ("sslrootcert", path) => root_certificate = Some(PathBuf::from(unescaped(path)?)),
                _ => return None,
            }
        }
        let is_loopback = host == "localhost"
            || host
                .parse::<IpAddr>()
                .is_ok_and(|address| address.is_loopback());
        let uses_tls = uses_tls.unwrap_or(!is_loopback || root_certificate.is_some());
        Some(Self {
            user: unescaped(user)?,
            password,
            host: host.to_owned(),
            port,
            uses_tls,
            root_certificate,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn a_password_leaves_the_machine_only_over_tls_unless_the_url_says_so() {
        let uses_tls = |url| Address::parse(url).unwrap().uses_tls;
        assert!(uses_tls("plait://db.example"));
        assert!(!uses_tls("plait://db.example?sslmode=disable"));
        assert!(!uses_tls("plait://[::1]:7") && !uses_tls("plait://localhost"));
    }

    #[test]
    fn parts_are_unescaped_and_never_echoed() {
        let address = Address::parse("plait://a%40b:p%3Fw@host:9/").unwrap();
        assert_eq!(
            (
                &*address.user,
                address.password.as_deref(),
                &*address.host,
                address.port
            ),
            ("a@b", Some("p?w"), "host", 9)
        );
        for url in [
            "plait://a:hush@",
            "plait://a:hush@host:port",
            "plait://a:hush%@host",
            "http://a:hush@host",
            "plait://a:hush@host?x=1",
        ] {
            assert!(
                !Address::parse(url)
                    .unwrap_err()
                    .to_string()
                    .contains("hush")
            );
        }
    }
}
