//! The keys that may sign requests.

use std::{collections::HashMap, fmt};

use s3s::{
    S3Result,
    auth::{S3Auth, SecretKey},
    s3_error,
};

const MIN_SECRET_LEN: usize = 8;

/// Why a key was not taken. It never quotes the key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidKey(String);

/// Access keys, each with its secret and its rights.
#[derive(Clone, Default)]
pub struct Keys(HashMap<String, Key>);

#[derive(Clone)]
struct Key {
    secret: SecretKey,
    rights: Rights,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rights {
    ReadOnly,
    ReadWrite,
}

impl Keys {
    /// Reads lines of `ACCESS_KEY SECRET_KEY read-write|read-only`. Blank lines and lines that
    /// start with `#` are skipped.
    pub fn parse(text: &str) -> Result<Self, InvalidKey> {
        let mut keys = Self::default();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
            let added = match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => Ok(()),
                [first, ..] if first.starts_with('#') => Ok(()),
                [access, secret, "read-write"] => keys.insert(access, secret, Rights::ReadWrite),
                [access, secret, "read-only"] => keys.insert(access, secret, Rights::ReadOnly),
                _ => Err(InvalidKey("write ACCESS_KEY SECRET_KEY and then read-write or read-only".into())),
            };
            added.map_err(|error| InvalidKey(format!("line {number}: {error}")))?;
        }
        Ok(keys)
    }

    /// Adds a key that may read and write.
    pub fn add(&mut self, access_key: &str, secret_key: &str) -> Result<(), InvalidKey> {
        self.insert(access_key.trim(), secret_key.trim(), Rights::ReadWrite)
    }

    fn insert(&mut self, access: &str, secret: &str, rights: Rights) -> Result<(), InvalidKey> {
        if access.is_empty() || !access.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c)) {
            return Err(InvalidKey("an access key is made of letters, digits, '-', '_', '.' and '@'".into()));
        }
        if secret.len() < MIN_SECRET_LEN {
            return Err(InvalidKey(format!("a secret key needs at least {MIN_SECRET_LEN} characters")));
        }
        if self.0.contains_key(access) {
            return Err(InvalidKey("that access key is given twice".into()));
        }
        self.0.insert(access.into(), Key { secret: secret.into(), rights });
        Ok(())
    }

    /// Whether there is no key.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn may_write(&self, access_key: &str) -> bool {
        self.0.get(access_key).is_some_and(|key| key.rights == Rights::ReadWrite)
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys(..)")
    }
}

/// Gives `s3s` the secrets, without making its trait part of the interface of [`Keys`].
pub(crate) struct Secrets(pub Keys);

#[async_trait::async_trait]
impl S3Auth for Secrets {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let key = self.0.0.get(access_key);
        key.map(|key| key.secret.clone()).ok_or_else(|| s3_error!(InvalidAccessKeyId, "the gateway has no such key"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_each_key_its_rights() {
        let keys =
            Keys::parse("\u{feff}# backups\r\n\r\nwriter secret#one read-write\r\n reader\tsecret/two read-only");
        let keys = keys.unwrap();
        assert!(keys.may_write("writer") && !keys.may_write("reader") && !keys.may_write("nobody"));
        assert_eq!(keys.0["writer"].secret.expose(), "secret#one");
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        for line in ["b hunter2!!", "b hunter2!! admin", "b hunter2 read-only", "hunter2/ password read-only"] {
            let error = Keys::parse(&format!("a password read-only\n{line}")).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && !error.contains("hunter2"), "{error}");
        }
        assert!(Keys::parse("a password read-only\na password read-write").is_err());
    }
}
