/*
 * The life cycle of a QUIC flow. Nothing else changes its state. No end of a connection can be seen, so a flow lasts
 * until it lapses or is evicted. The only question is whether its client is real, which makes it ESTABLISHED.
 *
 *         an Initial         the server sends its CID      the client uses that CID
 *   NEW ───────────► OPENING ───────────────────► ANSWERED ───────────────────► ESTABLISHED
 *    │                                                                            ▲   ▲
 *    ├─ it keeps to one known CID ─► MOVED ─ two replies end differently ─────────┘   │
 *    ├─ two replies have one DCID; a Retry token ─────────────────────────────────────┤
 *    └─ a search asks its server ─► OFFERED ─ the server answers as the owner ────────┘
 *
 * An ANSWERED flow whose client uses another CID becomes MOVED. OpenSSL's client, as in curl, takes up a later CID as
 * soon as it has one, and quic-go sends one with its handshake. So that client never uses the CID that we have seen.
 *
 * Direct return sees no replies, so it can only presume that a client is real.
 */
#pragma once

#include "balancer/quic/handshake.h"

INLINE void set_state(struct flow *flow, enum quic_state state, __u32 evidence)
{
	flow->quic.challenge = evidence;
	flow->lease.state = state;
}

INLINE void begin_quic_flow(struct flow *flow)
{
	set_lease(&flow->lease, new_lease(now(), QUIC_NEW, GRADE_UNPROVEN));
}

INLINE void establish(struct flow *flow, bool is_protected)
{
	if (flow->lease.state != QUIC_ESTABLISHED)
		set_state(flow, QUIC_ESTABLISHED, 0);
	if (is_protected && flow->lease.grade != GRADE_PROVEN)
		flow->lease.grade = GRADE_PROVEN;
}

/* How long a flow lasts that a search has made. Longer than the search: see src/agent/search/searcher.ts. */
#define OFFERED_SECONDS 3

/* A flow in any state may be offered a CID. It keeps its grade, which says afterwards whether it was established. */
INLINE void begin_offering(struct flow *flow, __u16 cid)
{
	flow->lease.state = QUIC_OFFERED;
	barrier();
	flow->quic.offer = (struct offer){ .cid = cid };
	mark_used(&flow->lease, now());
}

INLINE void end_offering(struct flow *flow, bool has_proof)
{
	flow->lease.timeout = 0;
	if (has_proof || flow->lease.grade == GRADE_PROVEN)
		establish(flow, true);
	else
		set_state(flow, QUIC_NEW, 0);
}

/*
 * For a short header whose CID no handshake has shown, as after a NAT rebinding, a migration or a takeover.
 * `is_first`: the flow has had no such packet before.
 */
INLINE void follow_moved_client(const struct packet *p, struct flow *flow, bool is_first)
{
	__u32 usual = usual_cid_length(p->server);
	__u32 length = p->learned_octets ?: usual > p->sid_octets ? usual : p->sid_octets;
	bool has_known_length = p->learned_octets || usual || p->outcome == FORWARD_CID;
	__u16 digest = cid_digest(p, length);

	if (p->outcome == FORWARD_HASH || p->outcome == FORWARD_SEARCH_NOT_FOUND || p->outcome == FORWARD_SEARCH_REFUSED)
		flow->quic.flags |= QUIC_HASHED;

	/* After a silence, no reset for an earlier CID is still on its way. */
	if (has_known_length && (is_first || idle_time(&flow->lease) >= active_time()))
		set_state(flow, QUIC_MOVED, 0);
	else if (flow->lease.state == QUIC_OPENING)
		set_state(flow, QUIC_NEW, 0);
	else if (!has_known_length || flow->quic.last_cid != digest)
		flow->lease.state = QUIC_NEW;
	flow->quic.last_cid = digest;
}

/* For a client's packet behind `nat` or `dnat`. */
INLINE void follow_translated_datagram(const struct packet *p, struct flow *flow, bool is_new)
{
	enum quic_state state = flow->lease.state;
	__u32 length = flow->quic.cid_length;

	if (state == QUIC_ESTABLISHED || p->directive.flags & DIRECTIVE_PROVEN) {
		establish(flow, true);
	} else if (state == QUIC_ANSWERED) {
		if (length <= p->cid_length && cid_digest(p, length) == flow->quic.challenge)
			establish(flow, true);
		else if (!p->long_header)
			follow_moved_client(p, flow, true);
	} else if (p->long_header) {
		if (p->may_open)
			set_state(flow, QUIC_OPENING, cid_digest(p, p->cid_length));
		else if (state == QUIC_MOVED)
			flow->lease.state = QUIC_NEW;
	} else {
		follow_moved_client(p, flow, is_new);
	}
	renew(&flow->lease);
}

/* The same under direct return. A flood seldom feigns a whole handshake, or comes back two seconds later. */
INLINE void follow_direct_datagram(const struct packet *p, struct flow *flow, bool is_new)
{
	bool has_proof = p->directive.flags & DIRECTIVE_PROVEN, has_lasted = idle_time(&flow->lease) >= seconds(2);
	bool is_presumed = p->long_header ? !is_new && !p->may_open && p->handshake != NO_ENTRY :
					    has_lasted || flow->quic.flags & QUIC_SAW_HANDSHAKE;

	if (has_proof || is_presumed || flow->lease.state == QUIC_ESTABLISHED)
		establish(flow, has_proof || flow->lease.grade == GRADE_PROVEN || has_room_to_presume(TABLE_FLOWS, p->flow));

	/* A new flow is not renewed before that, so its idle time is its age. */
	if (has_lasted || flow->lease.state == QUIC_ESTABLISHED)
		renew(&flow->lease);
}

/* For a client's packet on p->flow. */
GLOBAL int follow_client_datagram(int is_new, int sees_replies)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return 0;
	if (is_new)
		begin_quic_flow(flow);
	if (enabled(FEATURE_NAT | FEATURE_DNAT) && sees_replies)
		follow_translated_datagram(p, flow, is_new);
	else
		follow_direct_datagram(p, flow, is_new);
	return 0;
}

/*
 * When a socket's first flow has lapsed, or its server has gone, its entry stays without a server to hold what is known
 * of the socket. It lasts as long as the secondary flow that is in use.
 */
INLINE void keep_for_secondary(struct flow *first, const struct flow *secondary)
{
	first->server = 0;
	set_lease(&first->lease, new_lease(now(), QUIC_NEW, secondary->lease.grade));
}

/* A server's long header carries, as its SCID, the CID that the client will use. Overwrites p->cid. */
GLOBAL int follow_long_reply(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	/* Version Negotiation only echoes what the client chose. */
	if (!flow || !long_header_version(ctx, p))
		return 0;
	take_cid(ctx, p, long_header_scid(ctx, p));

	__u32 digest = cid_digest(p, p->cid_length);
	bool is_echo = flow->lease.state == QUIC_OPENING && digest == flow->quic.first_dcid;

	if (!is_echo && learn_cid(p->cid_length, flow->server, LESSON_FROM_SERVER) != CID_KNOWN)
		observe_cid_length(p->server, p->cid_length);
	if (flow->lease.state == QUIC_ESTABLISHED)
		return 0;
	flow->quic.cid_length = p->cid_length;
	flow->quic.flags |= QUIC_SAW_HANDSHAKE;

	/* An SCID that can be guessed, or that the client itself proposed, would prove nothing. */
	if (!is_echo && p->cid_length >= MIN_LEARNED_LENGTH)
		set_state(flow, QUIC_ANSWERED, digest);
	return 0;
}

/*
 * All that a stranger can draw with short headers is a stateless reset for each: random octets, which end in a token
 * that depends on the CID alone (RFC 9000, section 10.3). So two replies belong to a connection if they begin with the
 * same DCID. For a client whose CID is empty, as Chromium's is, they do if they end differently while it keeps to one CID.
 */
INLINE void follow_short_reply(struct xdp_md *ctx, const struct packet *p, struct flow *flow, __u32 start)
{
	/* The first octet is protected, and Firefox's CIDs have three. The low bit tells a reply from none. */
	__u32 reply = (start & ~0xff) | mix(read_payload(ctx, p, payload_end(p) - 8)) >> 56 | 1;
	__u32 changes = reply ^ flow->quic.last_reply;
	bool begins_alike = changes <= 0xff, ends_differently = changes & 0xff;

	if (flow->lease.state == QUIC_OPENING)
		set_state(flow, QUIC_NEW, reply);
	else if (flow->quic.last_reply && (begins_alike || (ends_differently && flow->lease.state == QUIC_MOVED)))
		establish(flow, true);
	else
		flow->quic.last_reply = reply;
}

/* For a server's packet on p->flow. */
GLOBAL int follow_server_datagram(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return 0;

	__u32 start = read_payload(ctx, p, p->payload_offset);

	if (start & QUIC_LONG_HEADER)
		follow_long_reply(ctx);
	else if (flow->lease.state < QUIC_ANSWERED)
		follow_short_reply(ctx, p, flow, start);

	/* Servers answer forged packets too, so replies keep only an established flow alive. */
	if (flow->lease.state == QUIC_ESTABLISHED)
		renew(&flow->lease);
	return 0;
}

/* The p->flow_hash that a packet of the flow's client has. */
INLINE __u64 client_hash(const struct packet *p, const struct flow *flow)
{
	const struct address *listen = configured(p, &listen_slots, flow->listen_address);

	if (!listen)
		return 0;

	const struct tuple tuple = { flow->client, *listen, flow->client_port, flow->listen_port };

	return tuple_hash(&tuple, !is_ipv4(listen));
}

/* Whether the server's Initial belongs to a handshake that went by p->flow. Its DCID is that client's SCID. */
GLOBAL int answers_our_initial(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return false;

	__u64 flow_hash = client_hash(p, flow);
	struct span scid = long_header_dcid(ctx, p);
	const struct record *record = live_record_at(TABLE_HANDSHAKES, find_record(TABLE_HANDSHAKES, hash_with_field(ctx, flow_hash, scid.offset, scid.length)));

	/* With an empty SCID, only its state tells the last connection's handshake from this one. */
	return record && (scid.length || record->lease.state != HANDSHAKE_FINISHED);
}
