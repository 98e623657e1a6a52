//! The S3 keys. They are all kept in memory, as well as in the catalog.
//!
//! No call returns a secret. A gateway has signatures checked here instead.

use std::{
    collections::BTreeMap,
    ops::Bound,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use regrow_daemon::{access::Right, signature::SigningKey};
use regrow_proto::{
    limits::{at_most, check_key, required},
    v1,
};
use tokio::sync::{RwLock, RwLockReadGuard};

use crate::{
    catalog::{Batch, keys, records::KeyRecord},
    error::{Error, Result},
    pages,
    term::{Term, receipts},
};

const MAX_KEYS: usize = 10_000;
/// A key may name 100 buckets, and a page has to fit in a message.
const KEYS_A_PAGE: usize = 256;
/// The spellings of one request that a gateway may ask about.
const MAX_STRINGS_TO_SIGN: usize = 16;

pub(crate) struct Keyring {
    term: Arc<Term>,
    /// As stored.
    records: RwLock<Records>,
    /// How often they have changed in this term. It rises only while they are locked for writing.
    changes: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Records {
    by_name: BTreeMap<String, KeyRecord>,
    /// The name that goes with each access key.
    names: BTreeMap<String, String>,
}

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &KeyRecord> {
        self.by_name.values()
    }

    pub fn with_access_key(&self, access_key: &str) -> Option<&KeyRecord> {
        self.by_name.get(self.names.get(access_key)?)
    }

    fn insert(&mut self, record: KeyRecord) {
        self.names.insert(record.key.access_key.clone(), record.key.name.clone());
        self.by_name.insert(record.key.name.clone(), record);
    }

    fn remove(&mut self, name: &str) {
        if let Some(record) = self.by_name.remove(name) {
            self.names.remove(&record.key.access_key);
        }
    }
}

impl Keyring {
    pub async fn load(term: Arc<Term>) -> Result<Self> {
        let mut records = Records::default();
        let mut scan = term.catalog().scan(keys::under(keys::S3_KEYS));
        while let Some(record) = scan.next().await? {
            records.insert(record);
        }
        Ok(Self { term, records: RwLock::new(records), changes: AtomicU64::new(0) })
    }

    /// The keys, which cannot change for as long as this is kept.
    pub async fn pin(&self) -> RwLockReadGuard<'_, Records> {
        self.records.read().await
    }

    /// A number that rises with each change of the keys.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    pub async fn is_empty(&self) -> bool {
        self.pin().await.by_name.is_empty()
    }

    pub async fn create(&self, request: v1::CreateKeyRequest) -> Result<v1::Key> {
        let mut key = required("key", request.key)?;
        check_key(&key, &request.secret_key)?;
        key.buckets.sort();
        key.buckets.dedup();
        key.created_ms = self.term.calendar().date_ms();

        let mut records = self.records.write().await;
        if let Some(existing) = records.with_access_key(&key.access_key) {
            let is_repeat = existing.key.name == key.name && existing.secret == request.secret_key;
            return if is_repeat { Ok(existing.key.clone()) } else { Err(Error::invalid("that access key is in use")) };
        }
        if records.by_name.contains_key(&key.name) {
            return Err(Error::Refused(format!(
                "the key {:?} exists already: choose another name, or remove that key first",
                key.name
            )));
        }
        at_most("keys", records.by_name.len() + 1, MAX_KEYS)?;
        let catalog = self.term.catalog();
        let record = KeyRecord { key: key.clone(), secret: request.secret_key, made_after: catalog.mark() };
        let mut batch = Batch::of(keys::s3_key(&key.name), &record);
        receipts::attach(&mut batch, &key);
        catalog.write(batch).await?;
        records.insert(record);
        self.changes.fetch_add(1, Ordering::SeqCst);
        Ok(key)
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        let mut records = self.records.write().await;
        if !records.by_name.contains_key(name) {
            let advice = match records.with_access_key(name) {
                Some(record) => format!("that is the access key of the key {:?}; give that name", record.key.name),
                None => "`regrow key ls` shows their names".into(),
            };
            return Err(Error::Refused(format!("there is no key {name:?}: {advice}")));
        }
        let mut batch = Batch::removing(keys::s3_key(name));
        receipts::attach(&mut batch, &v1::Empty {});
        self.term.catalog().write(batch).await?;
        records.remove(name);
        self.changes.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    pub async fn list_keys(&self, request: v1::ListKeysRequest) -> Result<v1::ListKeysResponse> {
        let records = self.pin().await;
        let page = records.by_name.range((Bound::Excluded(request.after), Bound::Unbounded)).take(KEYS_A_PAGE + 1);
        let mut keys = page.map(|(_, record)| record.key.clone()).collect();
        Ok(v1::ListKeysResponse { more: pages::cut(&mut keys, KEYS_A_PAGE), keys })
    }

    /// `right` is that of the caller's token.
    pub async fn check_signature(
        &self,
        request: v1::CheckSignatureRequest,
        right: Right,
    ) -> Result<v1::CheckSignatureResponse> {
        at_most("strings to sign", request.strings_to_sign.len(), MAX_STRINGS_TO_SIGN)?;
        let name = self.pin().await.names.get(&request.access_key).cloned();
        let Some(name) = name else { return Ok(v1::CheckSignatureResponse::default()) };
        // A leader that has been deposed cannot read the catalog, and so cannot vouch for a key that has gone since.
        let record: Option<KeyRecord> = self.term.catalog().get(keys::s3_key(&name)).await?;
        let record = record.filter(|record| record.key.access_key == request.access_key);
        let Some(KeyRecord { key, secret, .. }) = record else { return Ok(v1::CheckSignatureResponse::default()) };
        let signing_key = SigningKey::new(&secret, request.scope.as_deref());
        if !signing_key.confirms(&request) {
            return Ok(v1::CheckSignatureResponse { key_exists: true, ..Default::default() });
        }
        let token_is_as_strong = key.read_only || right >= Right::Write;
        let signing_key = match signing_key {
            SigningKey::V4(derived) if token_is_as_strong => derived,
            SigningKey::V4(_) | SigningKey::V2(_) => Vec::new(),
        };
        Ok(v1::CheckSignatureResponse { key: Some(key), key_exists: true, signing_key })
    }
}
