//! Keys and passwords, from a flag, a file or the environment. No message here quotes one.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use clap::Args;
use hss::Milenage;
use ims_types::Secret;

use super::{Failure, usage};

const LARGEST_FILE: usize = 4096;

#[derive(Args)]
pub(crate) struct Secrets {
    /// The SIM's key, as 32 hex digits [env: CSCFD_UE_K]
    #[arg(long, value_name = "HEX", visible_alias = "ki", conflicts_with_all = ["k_file", "subscribers"])]
    k: Option<String>,
    /// Its OPc [env: CSCFD_UE_OPC]
    #[arg(long, value_name = "HEX", conflicts_with_all = ["opc_file", "op", "op_file", "subscribers"])]
    opc: Option<String>,
    /// The operator's OP, in the place of OPc [env: CSCFD_UE_OP]
    #[arg(long, value_name = "HEX", conflicts_with_all = ["op_file", "opc_file", "subscribers"])]
    op: Option<String>,
    /// The password for SIP digest [env: CSCFD_UE_PASSWORD]
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["password_file", "subscribers"])]
    password: Option<String>,
    /// Read --k from a file, which other users of the host cannot see
    #[arg(long, value_name = "FILE", conflicts_with = "subscribers")]
    k_file: Option<PathBuf>,
    /// Read --opc from a file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["op_file", "subscribers"])]
    opc_file: Option<PathBuf>,
    /// Read --op from a file
    #[arg(long, value_name = "FILE", conflicts_with = "subscribers")]
    op_file: Option<PathBuf>,
    /// Read --password from a file
    #[arg(long, value_name = "FILE", conflicts_with = "subscribers")]
    password_file: Option<PathBuf>,
}

/// A secret, and the flag or variable that has given it.
struct Given {
    source: String,
    text: Secret<String>,
}

pub(super) enum Proof {
    Keys(Milenage),
    Password(Secret<String>),
}

impl Secrets {
    /// What is given. The environment may hold both kinds, so there `wants_sim` chooses.
    pub(super) fn read(&self, wants_sim: bool) -> Result<Option<Proof>, Failure> {
        let k = on_command_line("k", &self.k, &self.k_file)?;
        let opc = on_command_line("opc", &self.opc, &self.opc_file)?;
        let op = on_command_line("op", &self.op, &self.op_file)?;
        let has_keys = k.is_some() || opc.is_some() || op.is_some();
        match on_command_line("password", &self.password, &self.password_file)? {
            Some(_) if has_keys => {
                return Err(usage("give either a password or the keys of a SIM"));
            }
            Some(password) => return Ok(Some(Proof::Password(password.text))),
            None if !has_keys && !wants_sim => {
                return Ok(
                    in_environment("PASSWORD").map(|password| Proof::Password(password.text))
                );
            }
            None => {}
        }
        let (opc, op) = match (opc, op) {
            (None, None) => (in_environment("OPC"), in_environment("OP")),
            given => given,
        };
        let [k, opc, op] = [k.or_else(|| in_environment("K")), opc, op]
            .map(|given| given.map(|given| given.key()).transpose());
        match (k?, opc?, op?) {
            (Some(k), Some(opc), None) => Ok(Some(Proof::Keys(Milenage::with_opc(k, opc)))),
            (Some(k), None, Some(op)) => Ok(Some(Proof::Keys(Milenage::with_op(k, op)))),
            (None, None, None) => Ok(None),
            (None, ..) => Err(usage("--opc and --op need --k")),
            (_, None, None) => Err(usage("--k needs --opc or --op")),
            _ => Err(usage("CSCFD_UE_OPC and CSCFD_UE_OP are both set; unset one")),
        }
    }
}

impl Given {
    fn key(&self) -> Result<[u8; 16], Failure> {
        let (source, text) = (&self.source, self.text.expose().trim());
        let digits = text
            .strip_prefix("0x")
            .or(text.strip_prefix("0X"))
            .unwrap_or(text)
            .replace([' ', ':'], "");
        let mut key = [0; 16];
        if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(usage(format!(
                "{source} may hold only the hex digits 0-9 and a-f, and needs exactly 32"
            )));
        }
        let wrong_length =
            |_| usage(format!("{source} has {} hex digits and needs exactly 32", digits.len()));
        hex::decode_to_slice(&digits, &mut key).map(|()| key).map_err(wrong_length)
    }
}

fn on_command_line(
    name: &str,
    value: &Option<String>,
    file: &Option<PathBuf>,
) -> Result<Option<Given>, Failure> {
    let Some(path) = file else {
        return Ok(value
            .clone()
            .map(|text| Given { source: format!("--{name}"), text: Secret::new(text) }));
    };
    let (source, mut bytes) = (format!("--{name}-file"), Vec::new());
    // The path is left out, since a secret is easily given in its place.
    File::open(path)
        .and_then(|file| file.take(LARGEST_FILE as u64).read_to_end(&mut bytes))
        .map_err(|cause| usage(format!("{source}: {cause}")))?;
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    let mut lines = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
    let line = lines.next().unwrap_or_default();
    if is_damaged
        || bytes.len() == LARGEST_FILE
        || line.is_empty()
        || line.contains('\0')
        || lines.next().is_some()
    {
        return Err(usage(format!(
            "{source}: the file must hold one line of text in UTF-8, and nothing else"
        )));
    }
    Ok(Some(Given { source, text: Secret::new(line.into()) }))
}

fn in_environment(name: &str) -> Option<Given> {
    let source = format!("CSCFD_UE_{name}");
    let text = std::env::var(&source).ok().filter(|text| !text.is_empty())?;
    Some(Given { source, text: Secret::new(text) })
}
