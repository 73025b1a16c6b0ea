use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

use crate::header::{
    CALL_ID, CONTACT, CSEQ, FROM, Headers, MAX_FORWARDS, RECORD_ROUTE, ROUTE, TO, tag_of,
};
use crate::{Method, ParseError, Request, Response, UriBuf};

const USUAL_SIZE: usize = 1024;

/// One end of a dialog (RFC 3261 §12).
#[derive(Clone, Debug)]
pub struct Dialog {
    /// The four texts of [`Parts`], one after another. A node holds millions of dialogs.
    texts: Arc<str>,
    ends: [u32; 3],
    target: UriBuf,
    local_cseq: u32,
    remote_cseq: Option<u32>,
}

/// The same, as it is stored.
#[derive(Deserialize, Serialize)]
#[serde(rename = "Dialog")]
struct Parts<Text, Target> {
    call_id: Text,
    /// From and To of our requests, with their tags.
    local: Text,
    remote: Text,
    target: Target,
    /// The route set as one value of Route.
    route: Text,
    local_cseq: u32,
    remote_cseq: Option<u32>,
}

impl Dialog {
    /// The end that receives `request`. `local` is the To of its responses, with our tag.
    pub fn of_request(request: &Headers, local: &str) -> Result<Self, ParseError> {
        let parts = Parts {
            call_id: request.call_id(),
            local,
            remote: request.required(FROM)?,
            target: target(request)?,
            route: "",
            local_cseq: 0,
            remote_cseq: Some(request.cseq()?.number),
        };
        Ok(Self::along(parts, request.values(RECORD_ROUTE)))
    }

    /// The end that receives `response`. The last `behind` entries of Record-Route are left out,
    /// which gives a proxy that stands there its own route to the far end.
    pub fn of_response(response: &Response, behind: usize) -> Result<Self, ParseError> {
        let headers = &response.headers;
        let recorded: SmallVec<[_; 8]> = headers.values(RECORD_ROUTE).collect();
        let parts = Parts {
            call_id: headers.call_id(),
            local: headers.required(FROM)?,
            remote: headers.required(TO)?,
            target: target(headers)?,
            route: "",
            local_cseq: headers.cseq()?.number,
            remote_cseq: None,
        };
        Ok(Self::along(parts, recorded.into_iter().rev().skip(behind)))
    }

    /// Our next request.
    pub fn request(&mut self, method: Method) -> Request {
        self.local_cseq = self.local_cseq.saturating_add(1);
        let mut request = Request::new(method, self.target.clone());
        let (headers, Parts { call_id, local, remote, route, .. }) =
            (&mut request.headers, self.parts());
        headers.set_lines(ROUTE, Some(route).filter(|route| !route.is_empty()));
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(FROM, local);
        headers.append(TO, remote);
        headers.append(CALL_ID, call_id);
        headers.append(CSEQ, format_args!("{} {}", self.local_cseq, request.method));
        request
    }

    /// Whether `request` is from the far end.
    pub fn is_of(&self, request: &Headers) -> bool {
        request.call_id() == self.call_id()
            && request.sender_tag() == self.remote_tag()
            && request.recipient_tag() == tag_of(self.parts().local)
    }

    /// Takes a request from the far end, unless its CSeq is out of order (§12.2.2).
    pub fn accept(&mut self, request: &Headers) -> bool {
        let cseq = request.cseq().ok().map(|cseq| cseq.number);
        let is_in_order = cseq >= self.remote_cseq;
        if is_in_order {
            self.remote_cseq = cseq;
        }
        is_in_order
    }

    /// Makes the Contact in a target refresh request or its 2xx the remote target.
    pub fn refresh_target(&mut self, headers: &Headers) {
        if let Ok(target) = target(headers) {
            self.target = target;
        }
    }

    /// Notes that our end has used `cseq`, in a request that we did not make.
    pub fn note_cseq(&mut self, cseq: u32) {
        self.local_cseq = self.local_cseq.max(cseq);
    }

    /// Replaces the From of our requests, for an end whose tag was not known at first.
    pub fn set_local(&mut self, local: &str) {
        let Parts { call_id, remote, route, local_cseq, remote_cseq, .. } = self.parts();
        let target = self.target.clone();
        *self = Self::of(Parts { call_id, local, remote, target, route, local_cseq, remote_cseq });
    }

    /// Its Call-ID.
    pub fn call_id(&self) -> &str {
        self.parts().call_id
    }

    /// The To of our requests.
    pub fn remote(&self) -> &str {
        self.parts().remote
    }

    /// The tag of the far end.
    pub fn remote_tag(&self) -> Option<&str> {
        tag_of(self.remote())
    }

    /// Where our requests go in the end.
    pub fn target(&self) -> &UriBuf {
        &self.target
    }

    /// About how many bytes it holds.
    pub fn size(&self) -> usize {
        self.texts.len() + self.target.as_uri().as_str().len()
    }

    fn of(parts: Parts<impl AsRef<str>, UriBuf>) -> Self {
        Self::along(parts, std::iter::empty())
    }

    /// `hops` are the route of `parts` that have none.
    fn along<'a>(
        parts: Parts<impl AsRef<str>, UriBuf>,
        hops: impl Iterator<Item = &'a str>,
    ) -> Self {
        let Parts { call_id, local, remote, target, route, local_cseq, remote_cseq } = parts;
        let mut texts = String::with_capacity(USUAL_SIZE);
        let ends = [call_id, local, remote].map(|text| {
            texts.push_str(text.as_ref());
            texts.len() as u32
        });
        texts.push_str(route.as_ref());
        for (place, hop) in hops.enumerate() {
            texts.push_str(if place > 0 { ", " } else { "" });
            texts.push_str(hop);
        }
        Self { texts: texts.into(), ends, target, local_cseq, remote_cseq }
    }

    fn parts(&self) -> Parts<&str, &UriBuf> {
        let (Self { texts, target, .. }, [a, b, c]) = (self, self.ends.map(|end| end as usize));
        Parts {
            call_id: &texts[..a],
            local: &texts[a..b],
            remote: &texts[b..c],
            target,
            route: &texts[c..],
            local_cseq: self.local_cseq,
            remote_cseq: self.remote_cseq,
        }
    }
}

impl Serialize for Dialog {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.parts().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Dialog {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Parts::<String, _>::deserialize(deserializer).map(Self::of)
    }
}

fn target(headers: &Headers) -> Result<UriBuf, ParseError> {
    Ok(headers
        .first_address(CONTACT)?
        .ok_or(ParseError::Missing(CONTACT))?
        .uri
        .without_headers()
        .into())
}
