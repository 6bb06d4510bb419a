/*
 * Whose QUIC packet it is. Only the application knows its connections, so we go by what it has answered.
 * Reads p->flow; writes p->cid and cid_length.
 *
 *   an Initial ──► OPENED ── the application answers ──► ANSWERED ── the client uses its CID ──► ESTABLISHED
 *                  SWITCHED ◄── the client uses another CID ──┘                                      ▲
 *   an offer ────► OFFERED ──┐                                                                       │
 *   any other ───► TAKEN ────┴── two answers end differently, so they are no stateless resets ───────┘
 *
 * SWITCHED ends like the last two. OpenSSL's client, as in curl, takes up a later CID as soon as it has one, and quic-go
 * sends one with its handshake. So that client never uses the CID that we have seen.
 * The answers of an OFFERED flow are dropped, as another server may own the connection.
 */
#pragma once

#include "join/flows.h"
#include "lib/owner.h"
#include "lib/quic.h"

/* Shorter CIDs do not tell connections apart, so the 4-tuple decides alone. */
#define MIN_CID_LENGTH 4
#define USUAL_CID_LENGTH 8

/* After this, no answer to a flow's earlier CID, or to its handshake, is still on its way. */
#define SETTLING_MS 100

/* Sliding a window along these gives the mask of any length. */
static const __u64 cid_masks[7] = { ~0ULL, ~0ULL, ~0ULL };

/* A host may be two servers of one service, on two ports. But one program may listen on a whole range, as the service does. */
INLINE __u64 program_seed(const struct packet *p)
{
	bool follows_range = settings.has_port_ranges && p->local.destination_port == p->back.public.destination_port;

	return secret_seed() + p->listener.service + (follows_range ? 0 : (__u64)p->local.destination_port << 32);
}

/* Every QUIC packet has room for the longest CID behind the place of its own. */
GLOBAL int read_cid(struct __sk_buff *skb, __u32 offset, __u64 length)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;
	p->cid = p->cid_length = 0;
	if (length < MIN_CID_LENGTH || length > MAX_CID_LENGTH || bpf_skb_load_bytes(skb, offset, p->buffer, MAX_CID_LENGTH))
		return 0;

	__u64 unused = 24 - length;

	barrier_value(unused);

	const volatile __u64 *mask = (const void *)cid_masks + (unused & 31);

	p->cid = hash_words(program_seed(p), p->buffer[0] & mask[0], p->buffer[1] & mask[1], p->buffer[2] & mask[2]);
	p->cid_length = length;
	return 0;
}

/* The first eight octets of the payload, or zeros. */
INLINE __u64 read_start(struct __sk_buff *skb, const struct ip_packet *packet)
{
	__u64 start = 0;

	bpf_skb_load_bytes(skb, payload_offset(packet), &start, sizeof(start));
	return start;
}

INLINE __u8 dcid_length(__u64 start)
{
	return start >> 8 * QUIC_DCID_LENGTH_OFFSET;
}

INLINE void read_dcid(struct __sk_buff *skb, const struct packet *p)
{
	const struct service_state *service = service_state_of(p);
	__u64 start = read_start(skb, &p->inner), offset = payload_offset(&p->inner);

	if (start & QUIC_LONG_HEADER)
		read_cid(skb, offset + QUIC_DCID_LENGTH_OFFSET + 1, dcid_length(start));
	else
		read_cid(skb, offset + 1, service ? service->cid_length : USUAL_CID_LENGTH);
}

INLINE bool speaks_quic(const struct packet *p)
{
	const struct service_state *service = service_state_of(p);

	return service && service->speaks_quic;
}

INLINE bool is_on_trial(const struct flow *flow)
{
	return flow->state == FLOW_OFFERED || flow->state == FLOW_TAKEN;
}

INLINE __u32 ticks_since(__u32 time)
{
	return (__u32)now() - time;
}

/* An `early_cids` entry holds for one 4-tuple, as its client has yet to show that it is real. */
INLINE __u64 early_key(const struct packet *p, __u32 cid)
{
	return p->hash ^ cid;
}

INLINE bool is_early_cid(const struct packet *p)
{
	__u64 key = early_key(p, p->cid);

	return bpf_map_lookup_elem(&early_cids, &key);
}

GLOBAL int judge_datagram(void)
{
	const struct packet *p = current_packet();

	if (!p)
		return NOT_MINE;

	struct flow *flow = flow_at(p->flow);
	bool has_answered = flow && (flow->state == FLOW_ANSWERED || is_in_use(flow));

	if (has_answered && (flow->quic.cid == (__u32)p->cid || !p->cid_length))
		return MINE;
	if (p->cid_length && bpf_map_lookup_elem(&cids, &p->cid))
		return flow || p->cid_length >= UNIQUE_CID_LENGTH || p->header.kind == JOIN_OPEN ? MINE : PERHAPS_MINE;
	if (has_answered && is_early_cid(p))
		return MINE;

	/* One socket may have connections to several servers, so a new CID on a known 4-tuple may be another's. */
	if (p->header.kind != JOIN_OPEN)
		return has_answered ? PERHAPS_MINE : NOT_MINE;

	/* An Initial that the application leaves unanswered may go on with a handshake that began on another server. */
	bool is_ignored = flow && flow->state == FLOW_OPENED && ticks_since(flow->quic.cid_since) > milliseconds(100);

	return is_ignored ? PERHAPS_MINE : MINE;
}

/* Before p->cid takes the place of an ANSWERED flow's CID. Its socket may have begun several handshakes at once. */
INLINE void keep_early_cid(const struct packet *p, const struct flow *flow)
{
	const __u64 key = early_key(p, flow->quic.cid);
	const __u8 present = 1;

	if (flow->state == FLOW_ANSWERED && flow->quic.cid && flow->quic.cid != (__u32)p->cid)
		bpf_map_update_elem(&early_cids, &key, &present, BPF_ANY);
}

INLINE void file_cid(const struct packet *p, struct flow *flow)
{
	const __u8 present = 1;

	flow->quic.cid = p->cid;
	flow->quic.cid_since = now();
	if (p->cid_length)
		bpf_map_update_elem(&cids, &p->cid, &present, BPF_ANY);
}

/* `state` is that of a flow which begins with this datagram. Returns false if the application is not to get it. */
GLOBAL int follow_client_datagram(struct __sk_buff *skb, __u32 state)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	struct flow *flow = flow_at(p->flow);
	bool has_cid = flow && flow->quic.cid == (__u32)p->cid;

	/* Resets for two CIDs end differently too, so a trial is for one CID. */
	if (flow && flow->state == FLOW_OFFERED && state == FLOW_OFFERED && !has_cid && ticks_since(flow->quic.cid_since) < milliseconds(1000))
		return false;

	if (!flow || (is_on_trial(flow) ? flow->state != state || !has_cid : state == FLOW_OFFERED))
		return begin_flow(skb, state), true;

	bool awaits_proof = flow->state == FLOW_ANSWERED || flow->state == FLOW_SWITCHED;

	if (awaits_proof && ((flow->state == FLOW_ANSWERED && has_cid) || is_early_cid(p))) {
		keep_early_cid(p, flow);
		flow->state = FLOW_ESTABLISHED;
		file_cid(p, flow);
	} else if (awaits_proof && state == FLOW_TAKEN && flow->quic.cid && !has_cid) {
		keep_early_cid(p, flow);
		flow->state = FLOW_SWITCHED;
		flow->quic = (struct quic_flow){ .cid = p->cid, .cid_since = now(), .began = flow->quic.began };
	} else if (flow->state == FLOW_ESTABLISHED && state != FLOW_OPENED) {
		/* Filing it again keeps a CID that is in use from being the map's oldest. */
		if (!has_cid || ticks_since(flow->quic.cid_since) > milliseconds(10000))
			file_cid(p, flow);
	}
	return exchange_way_back(true);
}

/* A client of our own address takes the 4-tuple over, unless it is in use and this opens no connection. */
GLOBAL int follow_direct_datagram(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();

	find_flow();

	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (flow && (!is_proven(flow) || now() - flow->used > milliseconds(2000) || read_start(skb, &p->outer) & QUIC_LONG_HEADER))
		delete_flow(p->flow);
	return 0;
}

INLINE void follow_handshake(struct __sk_buff *skb, const struct packet *p, struct flow *flow, __u64 start)
{
	__u32 offset = payload_offset(&p->inner) + QUIC_DCID_LENGTH_OFFSET + 1 + dcid_length(start);
	enum long_header_type type = long_header_type(start);
	struct service_state *service = service_state_of(p);
	bool was_answered = flow->state == FLOW_ANSWERED;
	__u8 length;

	flow->quic.began = now();
	if (!is_proven(flow))
		flow->state = FLOW_ANSWERED;

	/* Version Negotiation repeats the client's own CID, and a Retry's may have another length than a connection's. */
	if (type == TYPE_UNKNOWN || type == TYPE_RETRY || bpf_skb_load_bytes(skb, offset, &length, sizeof(length))) {
		flow->quic.cid = is_proven(flow) ? flow->quic.cid : 0;
		return;
	}
	read_cid(skb, offset + 1, length);

	/* nginx refuses a connection under its client's DCID, whose length says nothing of nginx's own. */
	bool is_echo = !was_answered && flow->quic.cid == (__u32)p->cid;

	if (service && (!service->speaks_quic || (service->cid_length != length && !is_echo))) {
		service->cid_length = length;
		service->speaks_quic = true;
	}
	if (is_proven(flow)) {
		file_cid(p, flow);
	} else {
		if (was_answered)
			keep_early_cid(p, flow);
		flow->quic.cid = p->cid;
	}
}

/* Returns false if the client is not to get it. */
GLOBAL int follow_server_datagram(struct __sk_buff *skb)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return false;

	__u64 start = read_start(skb, &p->inner);

	if (start & QUIC_LONG_HEADER && !is_on_trial(flow))
		follow_handshake(skb, p, flow, start);

	bool has_settled = flow->state == FLOW_SWITCHED && ticks_since(flow->quic.cid_since) > milliseconds(SETTLING_MS);

	if (!(is_on_trial(flow) || has_settled) || bpf_skb_load_bytes(skb, skb->len - RESET_TOKEN_LENGTH, p->buffer, RESET_TOKEN_LENGTH))
		return true;

	/* No application sends resets in batches. */
	if (skb->gso_size || flow->quic.trusts_first_answer ||
	    judge_answer(&flow->quic.first_ending, ending_digest(p->buffer[0], p->buffer[1])) == ANSWER_OWNER) {
		flow->state = FLOW_ESTABLISHED;
		/* The client's next packet is to file its CID. */
		flow->quic.cid_since = now() - milliseconds(20000);
		return true;
	}
	return flow->state != FLOW_OFFERED;
}
