/*
 * CIDs that name no server, remembered so that they still find theirs from a new address or beside
 * other connections. A short header does not say where its CID ends, and nginx begins all of a
 * worker's CIDs alike, so only lengths that a handshake has shown are used. Reads p->cid.
 */
#pragma once

#include "balancer/flow/servers.h"
#include "balancer/parse/quic.h"
#include "balancer/state/records.h"

/* Shorter CIDs collide too often to route by. */
#define MIN_LEARNED_LENGTH 4

/* How many handshakes with other lengths it takes to change a server's. */
#define MOST_LEAD 15

/* Who has shown a CID. A client may have shown one that it has seen on somebody else's connection. */
enum learned_state { LEARNED_FROM_CLIENT, LEARNED_FROM_SERVER };

INLINE __u64 learned_hash(const struct packet *p, const struct service *service, __u32 length)
{
	return finish_hash(keyed_cid(p->cid, length, service->cid_salt << 8 | length));
}

/* nginx begins its CIDs with a socket's cookie, a small number. A stranger could claim that for a whole CID. */
INLINE bool is_shared_prefix(const struct packet *p, __u32 length)
{
	return length < MAX_CID_LENGTH && !(__u32)p->cid[0];
}

/* Returns the packet's service if it learns CIDs, and the packet has one of this length. */
INLINE const struct service *learning_service(const struct packet *p, __u32 length)
{
	if (!enabled(FEATURE_LEARN) || !p || length < MIN_LEARNED_LENGTH || length > p->cid_length ||
	    is_shared_prefix(p, length))
		return NULL;

	const struct service *service = configured(p, &services, p->service);

	return service && service->learns_cids ? service : NULL;
}

INLINE bool is_claimed(const struct record *record, const struct service *service)
{
	return record && is_live(&record->lease, service->idle_ticks);
}

/* Returns the slot of the server known for the CID's first `length` octets, or 0. Writes p->learned_octets and is_hearsay. */
GLOBAL int recall_cid(__u32 length)
{
	struct packet *p = current_packet();
	const struct service *service = learning_service(p, length);

	if (!service)
		return 0;

	const struct record *record = record_at(TABLE_LEARNED_CIDS, find_record(TABLE_LEARNED_CIDS, learned_hash(p, service, length)));
	__u32 server = is_claimed(record, service) ? slot_of_id(p, record->learned_cid.server) : 0;

	if (server) {
		p->learned_octets = length;
		p->is_hearsay = record->lease.state == LEARNED_FROM_CLIENT;
	}
	return server;
}

INLINE __u32 usual_cid_length(__u32 server)
{
	const struct server_state *state = lookup(&server_states, server);

	return state ? state->cid_length : 0;
}

/*
 * The length of CID for a flow whose handshake we missed, or 0. Under direct return the flow may have
 * reached the wrong server, and a length that is too short would claim the start of many CIDs.
 */
INLINE __u32 presumed_cid_length(const struct server *server)
{
	const struct runtime *live = lookup(&runtime, 0);
	__u32 length = usual_cid_length(server->id & 0xffff) & 31;

	return translates(server) || (live && live->cid_lengths >> length == 1) ? length : 0;
}

/* With no handshake to give the length, tries those seen so far, the longest first. */
GLOBAL int recall_cid_of_any_length(void)
{
	const struct runtime *live = lookup(&runtime, 0);

	if (!enabled(FEATURE_LEARN) || !live)
		return 0;
	for (__u64 length = MAX_CID_LENGTH; length >= MIN_LEARNED_LENGTH; length--) {
		__u32 server = READ_ONCE(live->cid_lengths) >> length & 1 ? recall_cid(length) : 0;

		if (server)
			return server;
	}
	return 0;
}

/* A running majority vote (Boyer and Moore), since under direct return anyone can feign a handshake. */
GLOBAL int observe_cid_length(__u32 server, __u32 length)
{
	struct server_state *state = lookup(&server_states, server);

	if (!state)
		return 0;
	if (state->cid_length != length && state->cid_length_lead > 1) {
		state->cid_length_lead--;
	} else if (state->cid_length != length) {
		state->cid_length = length;
		state->cid_length_lead = 1;
	} else if (state->cid_length_lead < MOST_LEAD) {
		state->cid_length_lead++;
	}
	return 0;
}

/* How far to trust the packet that shows a CID. */
enum lesson {
	LESSON_PROVEN = 1 << 0, /* its flow is proven, so a CID that it uses again is protected too */

	/*
	 * Short headers can overtake the end of their handshake. On a socket that has talked to another server they
	 * then go there, and their CID is learned for it. A handshake of that socket alone may correct such a guess.
	 */
	LESSON_GUESS = 1 << 1,
	LESSON_CORRECTION = 1 << 2,

	LESSON_FROM_SERVER = 1 << 3,
};

enum learning { CID_NOT_LEARNED, CID_NEW, CID_KNOWN };

INLINE __u32 guesser(const struct packet *p)
{
	return p->flow_hash >> 32 | 1;
}

INLINE void use_learned_cid(const struct packet *p, __u32 id, struct record *record, __u32 server_id, __u32 lesson)
{
	struct learned_cid *cid = &record->learned_cid;

	/* A guess is not renewed, so its age says whether the handshake that it overtook can still come. */
	if (cid->guessed_by && idle_time(&record->lease) < settings.tables[TABLE_HANDSHAKES].lifetime) {
		if (lesson & LESSON_CORRECTION && cid->guessed_by == guesser(p))
			*cid = (struct learned_cid){ .server = server_id };
		return;
	}
	if (slot_of_id(p, cid->server) != (server_id & 0xffff))
		return;
	if (cid->guessed_by)
		cid->guessed_by = 0;
	renew(&record->lease);
	if (lesson & LESSON_PROVEN && record->lease.grade != GRADE_PROVEN && has_room_to_presume(TABLE_LEARNED_CIDS, id))
		record->lease.grade = GRADE_PROVEN;
}

/* The first claim stands for as long as it is used, so that no stranger can point a CID at another server. */
GLOBAL int learn_cid(__u32 length, __u32 server_id, __u32 lesson)
{
	struct packet *p = current_packet();
	const struct service *service = learning_service(p, length);
	struct runtime *live = lookup(&runtime, 0);

	if (!service || !live)
		return CID_NOT_LEARNED;

	__u64 hash = learned_hash(p, service, length);
	__u32 id = find_record(TABLE_LEARNED_CIDS, hash);
	struct record *record = record_at(TABLE_LEARNED_CIDS, id);

	/* Services share the table, and the claim may be another's. */
	if (is_claimed(record, service) && (server_with_id(p, record->learned_cid.server) || find_heir(record->learned_cid.server))) {
		use_learned_cid(p, id, record, server_id, lesson);
		return CID_KNOWN;
	}
	record = provide_record(TABLE_LEARNED_CIDS, hash);
	if (!record) {
		count_event(p, EVENT_CID_TABLE_FULL);
		return CID_NOT_LEARNED;
	}
	record->learned_cid = (struct learned_cid){ server_id, lesson & LESSON_GUESS ? guesser(p) : 0 };
	set_lease(&record->lease, new_lease(now(), lesson & LESSON_FROM_SERVER ? LEARNED_FROM_SERVER : LEARNED_FROM_CLIENT, GRADE_UNPROVEN));
	if (!(live->cid_lengths >> length & 1))
		live->cid_lengths |= 1 << length;
	count_event(p, EVENT_CIDS_LEARNED);
	return CID_NEW;
}
