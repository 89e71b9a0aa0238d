//! Writing the items of a snapshot into partitions that are loading.
//!
//! Nobody reads such a partition, so pages are written as if they were keys, each by itself.

use crate::error::Error;
use crate::layout::slot::Load;
use crate::layout::{Item, Part};
use crate::operation::{Change, Context, Deadline, Entries, PagedChange};
use crate::write::{Writer, write_many};

/// Writes those of `items` that are absent. An epoch that was cut short may have loaded some already.
pub(crate) async fn restore<'value>(
    context: &Context,
    writer: &Writer,
    deadline: &Deadline,
    items: &[Item<'value>],
) -> Result<(), Error> {
    let key_of =
        |item: &Item<'_>| context.node().hash_of(item.name()).expect("the reader checks names");
    let keys: Vec<_> =
        items.iter().map(|item| context.hashed_key(item.key, key_of(item)).for_loading()).collect();
    let set_absent = |entries: &mut Entries<'_, 'value>| {
        for (index, &Item { value, attributes, part, .. }) in items.iter().enumerate() {
            if !entries[index].exists() {
                entries[index].change = match part {
                    Part::Root(head) => Change::Paged(Box::new(PagedChange::new(
                        value.to_vec(),
                        attributes,
                        Some(head),
                    ))),
                    Part::Whole | Part::Page { .. } => Change::Set(value.into(), attributes),
                };
            }
        }
    };
    write_many(writer, deadline, &keys, Load::Presence, set_absent).await
}
