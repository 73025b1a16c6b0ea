use ims_types::Secret;
use subtle::ConstantTimeEq;

use crate::{AkaVector, Resynchronisation};

/// What stands for AMF in AUTS.
const DUMMY_AMF: [u8; 2] = [0; 2];

/// The keys of one SIM, and the functions of TS 35.206 on them. It wraps the `milenage` crate,
/// whose own `Debug` prints the keys.
#[derive(Clone, Debug)]
pub struct Milenage {
    k: Secret<[u8; 16]>,
    opc: Secret<[u8; 16]>,
}

impl Milenage {
    /// From K and OPc.
    pub fn with_opc(k: [u8; 16], opc: [u8; 16]) -> Self {
        Self { k: Secret::new(k), opc: Secret::new(opc) }
    }

    /// From K and the operator's OP.
    pub fn with_op(k: [u8; 16], op: [u8; 16]) -> Self {
        Self::with_opc(k, *milenage::Milenage::new_with_op(k, op).opc())
    }

    /// The vector for `rand` and the 48-bit `sqn`.
    pub fn vector(&self, rand: [u8; 16], sqn: u64, amf: [u8; 2]) -> AkaVector {
        let mut functions = self.functions();
        let (xres, ck, ik, ak) = functions.f2345(&rand);
        let mut autn = [0; 16];
        autn[..6].copy_from_slice(&to_bytes(sqn ^ from_bytes(&ak)));
        autn[6..8].copy_from_slice(&amf);
        autn[8..].copy_from_slice(&functions.f1(&rand, &to_bytes(sqn), &amf));
        AkaVector {
            rand,
            autn,
            xres: Secret::new(xres.into()),
            ck: Secret::new(ck),
            ik: Secret::new(ik),
        }
    }

    /// The SIM's SQN, if AUTS is really from it (TS 33.102 §6.3.5).
    pub fn sim_sequence_number(
        &self,
        Resynchronisation { rand, auts }: &Resynchronisation,
    ) -> Option<u64> {
        let sqn = from_bytes(&auts[..6]) ^ from_bytes(&self.functions().f5star(rand));
        bool::from(self.auts(*rand, sqn)[..].ct_eq(auts)).then_some(sqn)
    }

    /// The SIM's side (TS 33.102 §6.3.3): the SQN in `autn` and the vector that it is of, if its
    /// MAC is right.
    pub fn verify(&self, rand: [u8; 16], autn: [u8; 16]) -> Option<(u64, AkaVector)> {
        let (.., ak) = self.functions().f2345(&rand);
        let sqn = from_bytes(&autn[..6]) ^ from_bytes(&ak);
        let vector = self.vector(rand, sqn, [autn[6], autn[7]]);
        bool::from(vector.autn[..].ct_eq(&autn)).then_some((sqn, vector))
    }

    /// The AUTS by which a SIM that refuses `rand` tells its own `sqn`.
    pub fn auts(&self, rand: [u8; 16], sqn: u64) -> [u8; 14] {
        let (mut functions, mut auts) = (self.functions(), [0; 14]);
        auts[..6].copy_from_slice(&to_bytes(sqn ^ from_bytes(&functions.f5star(&rand))));
        auts[6..].copy_from_slice(&functions.f1star(&rand, &to_bytes(sqn), &DUMMY_AMF));
        auts
    }

    pub(crate) fn having_opc(self, opc: &[u8; 16]) -> Option<Self> {
        (self.opc.expose() == opc).then_some(self)
    }

    fn functions(&self) -> milenage::Milenage {
        milenage::Milenage::new_with_opc(*self.k.expose(), *self.opc.expose())
    }
}

fn to_bytes(sqn: u64) -> [u8; 6] {
    let [_, _, bytes @ ..] = sqn.to_be_bytes();
    bytes
}

fn from_bytes(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
