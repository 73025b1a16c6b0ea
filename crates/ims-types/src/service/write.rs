//! Writes one user's `IMSSubscription`, as an HSS sends it (TS 29.228 annex E).

use std::fmt::{self, Write};
use std::sync::Arc;

use quick_xml::escape::escape;

use super::ServiceProfile;
use crate::xml::Element;
use crate::{Profile, ProfileEntry};

impl Profile {
    /// The User-Data of this set of `private`.
    pub fn to_xml(&self, private: &str) -> String {
        let mut xml = format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><IMSSubscription><PrivateID>{}</PrivateID>"#,
            escape(private)
        );
        let services =
            |entry: &ProfileEntry| self.services.as_ref()?.profile_of(&entry.identity, self);
        for group in self.identities.chunk_by(|a, b| {
            services(a).as_ref().map(Arc::as_ptr) == services(b).as_ref().map(Arc::as_ptr)
        }) {
            let _ = self.write_group(&mut xml, group, &services(&group[0]).unwrap_or_default());
        }
        xml + "</IMSSubscription>"
    }

    fn write_group(
        &self,
        xml: &mut String,
        identities: &[ProfileEntry],
        services: &ServiceProfile,
    ) -> fmt::Result {
        *xml += "<ServiceProfile>";
        for entry in identities {
            let service =
                self.services.as_ref().and_then(|own| own.service_identity(&entry.identity));
            let kind =
                match (service.as_ref() == Some(&entry.identity), entry.identity.is_wildcard()) {
                    (false, false) => 0,
                    (true, false) => 1,
                    (true, true) => 2,
                    (false, true) => 4,
                };
            let (barred, uri) = (u8::from(entry.is_barred), escape(entry.uri()));
            write!(
                xml,
                "<PublicIdentity><BarringIndication>{barred}</BarringIndication><Identity>{uri}</Identity><Extension><IdentityType>{kind}</IdentityType>"
            )?;
            if let Some(name) = &entry.display_name {
                write!(
                    xml,
                    "<Extension><DisplayName>{}</DisplayName></Extension>",
                    escape(&**name)
                )?;
            }
            *xml += "</Extension></PublicIdentity>";
        }
        if let Some(ids) = &services.service_ids {
            let ids: String =
                ids.iter().map(|id| format!("<ServiceId>{}</ServiceId>", escape(id))).collect();
            write!(
                xml,
                "<CoreNetworkServicesAuthorization><Extension><ListOfServiceIds>{ids}</ListOfServiceIds></Extension></CoreNetworkServicesAuthorization>"
            )?;
        }
        xml.extend(services.criteria.iter().map(|criteria| &*criteria.xml));
        if !services.shared_sets.is_empty() {
            let sets: String = services
                .shared_sets
                .iter()
                .map(|(id, _)| format!("<SharedIFCSetID>{id}</SharedIFCSetID>"))
                .collect();
            write!(xml, "<Extension>{sets}</Extension>")?;
        }
        xml.write_str("</ServiceProfile>")
    }
}

/// An element of a profile, none of which has attributes or mixes text with elements.
pub(super) fn to_xml(Element { name, text, children, .. }: &Element) -> String {
    let content = if children.is_empty() {
        escape(text.trim()).into()
    } else {
        children.iter().map(to_xml).collect::<String>()
    };
    format!("<{name}>{content}</{name}>")
}
