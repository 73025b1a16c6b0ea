//! The built-in application servers. An S-CSCF reaches them by filter criteria, after all of the
//! operator's.

mod echo;
mod sms;

use std::sync::Arc;

use ims_types::service::{FilterCriteria, Subscription};

pub use self::echo::{Echo, EchoSettings};
#[cfg(fuzzing)]
pub use self::sms::fuzz::fuzz;
pub use self::sms::{ServiceCentre, SmsSettings};

/// Criteria in conjunctive normal form: of each group, one trigger must hold.
fn criteria(groups: &[&[&str]]) -> Vec<Arc<FilterCriteria>> {
    let triggers = groups.iter().enumerate().flat_map(|(group, triggers)| {
        triggers.iter().map(move |trigger| format!("<SPT><Group>{group}</Group>{trigger}</SPT>"))
    });
    let xml = format!(
        "<ServiceProfile><InitialFilterCriteria><Priority>{}</Priority>\
         <TriggerPoint><ConditionTypeCNF>1</ConditionTypeCNF>{}</TriggerPoint>\
         <ApplicationServer><ServerName>sip:built-in.invalid</ServerName></ApplicationServer>\
         </InitialFilterCriteria></ServiceProfile>",
        u32::MAX,
        triggers.collect::<String>()
    );
    Subscription::parse(xml.as_bytes()).expect("the built-in criteria are valid").criteria()
}
