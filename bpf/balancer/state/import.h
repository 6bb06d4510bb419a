/*
 * Files the flows and CIDs of an earlier generation in tables of another size or version. User space
 * lays out a batch of records, and runs this once for each. It is safe while packets use the tables.
 */
#pragma once

#include "balancer/nat/allocate.h"
#include "balancer/route/flow.h"

ARRAY(import_records, struct import_record, IMPORT_BATCH);

INLINE const struct import_record *current_import(void)
{
	const struct import_progress *progress = lookup(&import_progress, 0);

	return progress && progress->next < progress->count ? lookup(&import_records, progress->next) : NULL;
}

/* Whether a packet that is no known reply may be one to a flow yet to come. The host would answer it with a reset. */
GLOBAL int is_early_reply(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p || !is_importing())
		return false;

	const struct tuple *in = &p->in.tuple;

	p->out.tuple = (struct tuple){ in->destination, in->source, in->destination_port, in->source_port };
	return has_port(bank_of(p->generation)->replying, in->source_port) && !is_port_taken(ctx);
}

INLINE void copy_lease(struct lease *lease, const struct lease *from, __u32 note)
{
	lease->used = from->used;
	lease->server = from->server;
	set_note(lease, note);
	WRITE_ONCE(lease->grade, from->grade);
}

/* Gives p->flow the very port that it had. Whoever holds it here is older than this record. */
GLOBAL int import_port(void)
{
	struct packet *p = current_packet();
	const struct import_record *record = current_import();
	const struct server *server = p && record ? server_with_id(p, record->lease.server) : NULL;
	struct flow *flow = p ? lookup(&flows, p->flow) : NULL;

	if (!server || !flow || !translates(server))
		return true;
	address_to_server(p, server, record->flow.nat_source, record->flow.nat_port);
	release_port(flow, p->flow);

	__u64 space = port_space_of(p);
	__u32 port = bpf_ntohs(record->flow.nat_port);

	p->offer.claim = 0;
	offer_port(p, claim_word(RANK_VACANT, 0), find_port(space, port) ?: vacant_record_for(space, port), space, port,
		   record->flow.nat_source);
	return accept_offer();
}

INLINE __u64 import_hash(const struct packet *p, const struct import_record *record, __u8 *flags)
{
	if (*flags & FLOW_ANONYMOUS)
		return record->flow.client.word[0];
	if (record->kind == IMPORT_TRANSLATION) {
		__u32 id = find_flow_lease(p->flow_tag);
		const struct lease *lease = lease_at(TABLE_FLOWS, id);
		struct flow *first = lookup(&flows, id);

		if (lease && first && lease->server != record->lease.server) {
			first->flags |= FLOW_SHARED;
			*flags |= FLOW_SECONDARY;
		}
	}
	return *flags & FLOW_SECONDARY ? secondary_tag(p->flow_tag, record->lease.server) : p->flow_tag;
}

GLOBAL int import_flow(void)
{
	struct packet *p = current_packet();
	const struct import_record *record = current_import();

	if (!p || !record)
		return false;

	const struct flow *from = &record->flow;
	__u8 flags = from->flags;

	p->in.tuple = (struct tuple){ from->client, from->service, from->client_port, from->service_port };
	p->in.ipv6 = !is_ipv4(&from->client);
	p->in.tcp = !!(flags & FLOW_TCP);
	if (p->in.tcp && !enabled(FEATURE_TCP))
		return true;
	identify_flow(p);

	__u64 hash = import_hash(p, record, &flags);
	const struct lease *known = lease_at(TABLE_FLOWS, p->flow = find_lease_of_flow(p, hash));
	bool is_known = known && known->server == record->lease.server;

	if (!is_known)
		p->flow = claim_flow(p, hash);

	struct lease *lease = lease_at(TABLE_FLOWS, p->flow);
	struct flow *flow = lookup(&flows, p->flow);

	if (!lease || !flow)
		return false;
	if (!is_known || record->kind == IMPORT_FLOW) {
		if (is_known && flags & FLOW_ANONYMOUS) {
			flow->cid_length = from->cid_length;
			lease->grade = lease->grade > record->lease.grade ? lease->grade : record->lease.grade;
			return true;
		}
		release_port(flow, p->flow);

		struct flow copy = *from;

		copy.port_record = 0;
		copy.flags = flags;

		/* Its handshake may have ended in these tables, after the swap. */
		if (is_known && flow->flags & ~flags & FLOW_SAW_HANDSHAKE) {
			copy.flags |= FLOW_SAW_HANDSHAKE;
			copy.cid_length = flow->cid_length;
		}
		/* The ACK that ends its handshake may have gone by already. */
		if (copy.evidence == EVIDENCE_SERVER_ISN)
			copy.evidence = EVIDENCE_REPLY_DCID;
		*flow = copy;
	} else {
		/* State version 1 kept a flow and its translation apart. This is the second half. */
		set_flow_tuple(flow, &p->in.tuple);
		flow->last_hop = from->last_hop;
		flow->evidence = from->evidence;
		flow->flags &= ~FLOW_ANONYMOUS;
	}
	copy_lease(lease, &record->lease, 0);
	return !from->port_record || import_port();
}

INLINE bool import_cid(const struct import_record *record)
{
	if (!enabled(FEATURE_LEARN))
		return true;

	struct lease *lease = lease_at(TABLE_LEARNED_CIDS, claim_lease(TABLE_LEARNED_CIDS, record->hash));

	if (lease)
		copy_lease(lease, &record->lease, learned_note(record->hash));
	return lease;
}

SEC("xdp")
int quiclb_import(void)
{
	struct packet *p = current_packet();
	struct import_progress *progress = lookup(&import_progress, 0);
	const struct import_record *record = current_import();

	if (!p || !progress || !record)
		return XDP_ABORTED;
	p->generation = live_generation();
	p->service = 0;
	if (!(record->kind == IMPORT_LEARNED_CID ? import_cid(record) : import_flow()))
		progress->refused++;
	progress->next++;
	return XDP_PASS;
}
