//! The keys that a gateway has in its own settings. They open every bucket.

use std::{collections::HashMap, fmt, sync::Arc};

use crate::access::{Power, Rights};

const MIN_SECRET_LEN: usize = 8;

/// Why a key was not taken. It never quotes the key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidKey(String);

/// Access keys, each with its secret and its rights.
#[derive(Clone, Default)]
pub struct Keys(HashMap<String, Key>);

#[derive(Clone)]
pub(crate) struct Key {
    pub secret: String,
    pub rights: Arc<Rights>,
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
                [access, secret, "read-write"] => keys.insert(access, secret, Power::ReadWrite),
                [access, secret, "read-only"] => keys.insert(access, secret, Power::ReadOnly),
                _ => Err(InvalidKey("write ACCESS_KEY SECRET_KEY and then read-write or read-only".into())),
            };
            added.map_err(|error| InvalidKey(format!("line {number}: {error}")))?;
        }
        Ok(keys)
    }

    /// Adds a key that may read and write.
    pub fn add(&mut self, access_key: &str, secret_key: &str) -> Result<(), InvalidKey> {
        self.insert(access_key.trim(), secret_key.trim(), Power::ReadWrite)
    }

    fn insert(&mut self, access: &str, secret: &str, power: Power) -> Result<(), InvalidKey> {
        if access.is_empty() || !access.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c)) {
            return Err(InvalidKey("an access key is made of letters, digits, '-', '_', '.' and '@'".into()));
        }
        if secret.len() < MIN_SECRET_LEN {
            return Err(InvalidKey(format!("a secret key needs at least {MIN_SECRET_LEN} characters")));
        }
        if self.0.contains_key(access) {
            return Err(InvalidKey("that access key is given twice".into()));
        }
        self.0.insert(access.into(), Key { secret: secret.into(), rights: Arc::new(Rights::everywhere(power)) });
        Ok(())
    }

    /// Whether there is no key.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, access_key: &str) -> Option<&Key> {
        self.0.get(access_key)
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys(..)")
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
        assert_eq!(*keys.get("writer").unwrap().rights, Rights::everywhere(Power::ReadWrite));
        assert_eq!(*keys.get("reader").unwrap().rights, Rights::everywhere(Power::ReadOnly));
        assert!(keys.get("nobody").is_none());
        assert_eq!(keys.get("writer").unwrap().secret, "secret#one");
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
