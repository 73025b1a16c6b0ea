//! The embedded HSS and its subscriber file.

mod cx;
mod embedded;
mod file;
mod layouts;

use hss::{Remark, SubscriberFile};

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
/// Test set 1 of TS 35.208.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

fn read(bytes: impl AsRef<[u8]>) -> Result<SubscriberFile, Vec<Remark>> {
    SubscriberFile::read(bytes.as_ref(), &DOMAIN.parse().unwrap())
}
