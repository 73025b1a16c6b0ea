//! Bindings that are shared with other S-CSCFs. Memory follows the store's order of changes, our own
//! among them.

use std::sync::Arc;

use async_trait::async_trait;
use hss::{Hss, ServerName};
use parking_lot::Mutex;
use store::{Follower, News, StoreError};

use crate::bindings::{Bindings, List, Stored};
use crate::{Binding, BindingId, Change, ContactEvent, Ended, Options};

/// How often a change is tried while other nodes keep changing the same user.
const MOST_ATTEMPTS: usize = 32;

/// Takes each change from the store.
pub(crate) struct Siblings {
    bindings: Arc<Bindings>,
    hss: Arc<dyn Hss>,
    server: ServerName,
    domain: ims_types::Domain,
    untold: Arc<Mutex<std::collections::VecDeque<Change>>>,
}

impl Siblings {
    pub(crate) fn new(
        bindings: &Arc<Bindings>,
        hss: &Arc<dyn Hss>,
        options: &Options,
        untold: &Arc<Mutex<std::collections::VecDeque<Change>>>,
    ) -> Arc<Self> {
        let (server, domain) = (options.server.clone(), options.domain.clone());
        let (bindings, hss, untold) = (bindings.clone(), hss.clone(), untold.clone());
        let siblings = Arc::new(Self { bindings, hss, server, domain, untold });
        siblings.bindings.table.follow(Arc::downgrade(&siblings) as _);
        siblings
    }
}

#[async_trait]
impl Follower<Stored> for Siblings {
    async fn follow(&self, news: News<'_, Stored>) {
        let name = String::from_utf8_lossy(news.key);
        let Some(private) = ims_types::PrivateUserIdentity::new(&name, &self.domain) else {
            return;
        };
        let mut new = news.record.map(|Stored(list)| list).unwrap_or_default();
        // Filter criteria are not stored with a binding.
        for binding in new.iter_mut().map(Arc::make_mut) {
            if let Ok(profile) = self.hss.recall(&binding.user(), &self.server).await {
                binding.profile = profile;
            }
        }
        let old = self.bindings.index(&private, new.clone());
        if !news.is_own {
            let reasons: Vec<_> = postcard::from_bytes(news.note).unwrap_or_default();
            let change = difference(Change::new(&private), &old, &new, &reasons).told();
            self.untold.lock().extend(Some(change).filter(|change| !change.is_empty()));
        }
    }
}

/// What the lists of bindings do not show of `change`: why each has ended.
pub(crate) fn note_of(change: &Change) -> Vec<u8> {
    let reasons: Vec<_> = change.ended.iter().map(|own| (own.binding.id, own.event)).collect();
    postcard::to_stdvec(&reasons).unwrap_or_default()
}

fn difference(
    mut change: Change,
    old: &List,
    new: &List,
    reasons: &[(BindingId, ContactEvent)],
) -> Change {
    let find = |list: &List, id| list.iter().find(|binding| binding.id == id).cloned();
    let reason = |id| reasons.iter().find(|(ended, _)| *ended == id).map(|&(_, event)| event);
    for binding in old {
        let (survivor, event) = (find(new, binding.id), reason(binding.id));
        if survivor.is_none() || event.is_some() {
            let event = event.unwrap_or(ContactEvent::Unregistered);
            change.ended.push(Ended { binding: binding.clone(), event, survivor });
        }
    }
    let state = |binding: &Binding| (binding.cseq, binding.expires_at, binding.event);
    let is_renewed = |binding: &&Arc<Binding>| {
        reason(binding.id).is_some()
            || find(old, binding.id).is_none_or(|former| state(&former) != state(binding))
    };
    change.renewed = new.iter().filter(is_renewed).cloned().collect();
    change.is_siblings = true;
    change
}

/// Makes a change, and again from its start if another node has changed the user meanwhile.
pub(crate) async fn persistently<T, F: Future<Output = Result<T, StoreError>>>(
    mut attempt: impl FnMut() -> F,
) -> Result<T, StoreError> {
    for _ in 1..MOST_ATTEMPTS {
        match attempt().await {
            Err(StoreError::Conflict) => {}
            outcome => return outcome,
        }
    }
    Err(StoreError::Conflict)
}
