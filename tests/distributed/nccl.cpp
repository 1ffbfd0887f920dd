// A mock of libnccl for ranks that are threads, under the real CuPy on the PTX runner.
// A call whose partner does not come, or comes with another size, is an error here and a hang on a device.
#include <chrono>
#include <condition_variable>
#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <tuple>
#include <vector>

enum { SUCCESS = 0, INVALID_ARGUMENT = 4, INVALID_USAGE = 5 };
enum { UINT8 = 1, INT64 = 4, FLOAT32 = 7, FLOAT64 = 8 };
struct Id { long number; char rest[120]; };
struct Comm { long id; int size, rank; };
struct Receive { void* to; size_t bytes; int peer; Comm* comm; };
using Bytes = std::vector<char>;

static std::mutex guard;
static std::condition_variable news;
static std::map<std::tuple<long, int, int>, std::deque<Bytes>> boxes;
static thread_local bool grouped;
static thread_local std::vector<Receive> deferred;

extern "C" {
void (*finish_streams)();
long bytes_sent, open_communicators, unmatched;
}

static size_t size_of(int type) { return type == UINT8 ? 1 : type == FLOAT32 ? 4 : 8; }

static void put(const void* from, size_t bytes, int peer, Comm* comm) {
  finish_streams();
  std::lock_guard lock(guard);
  boxes[{comm->id, comm->rank, peer}].emplace_back((const char*)from, (const char*)from + bytes);
  news.notify_all();
}

static int get(Receive call) {
  finish_streams();
  std::unique_lock lock(guard);
  auto& box = boxes[{call.comm->id, call.peer, call.comm->rank}];
  for (int waits = 0; box.empty() && waits < 600; waits++) news.wait_for(lock, std::chrono::milliseconds(100));
  if (box.empty() || box.front().size() != call.bytes) return unmatched++, INVALID_USAGE;
  std::memcpy(call.to, box.front().data(), call.bytes);
  box.pop_front();
  return SUCCESS;
}

template <typename T> static int add_up(T* total, size_t count, Comm* comm) {
  std::vector<T> sum(count), part(count);
  for (int peer = 0; peer < comm->size; peer++) {
    if (int status = get({part.data(), count * sizeof(T), peer, comm})) return status;
    for (size_t k = 0; k < count; k++) sum[k] += part[k];
  }
  std::memcpy(total, sum.data(), count * sizeof(T));
  return SUCCESS;
}

// A negative root stands for every rank.
static int reduce(const void* from, void* to, size_t count, int type, int op, int root, Comm* comm) {
  if (op != 0 || (type != FLOAT32 && type != FLOAT64 && type != INT64)) return INVALID_ARGUMENT;
  for (int peer = 0; peer < comm->size; peer++)
    if (root < 0 || peer == root) put(from, count * size_of(type), peer, comm);
  if (root >= 0 && comm->rank != root) return SUCCESS;
  if (type == INT64) return add_up((long*)to, count, comm);
  return type == FLOAT32 ? add_up((float*)to, count, comm) : add_up((double*)to, count, comm);
}

extern "C" {
int ncclGetUniqueId(Id* id) {
  static long made;
  *id = {++made, {}};
  return SUCCESS;
}
int ncclCommInitRankConfig(Comm** comm, int size, Id id, int rank, void*) {
  std::lock_guard lock(guard);
  *comm = new Comm{id.number, size, rank};
  return open_communicators++, SUCCESS;
}
int ncclCommAbort(Comm* comm) {
  std::lock_guard lock(guard);
  delete comm;
  return open_communicators--, SUCCESS;
}
int ncclCommGetAsyncError(Comm*, int* error) { return *error = SUCCESS; }
int ncclGetVersion(int* version) { return *version = 22707, SUCCESS; }
const char* ncclGetErrorString(int) { return "refused by the mock"; }
int ncclGroupStart() { return grouped = true, SUCCESS; }
int ncclGroupEnd() {
  int status = SUCCESS;
  for (Receive call : deferred) status = status ? status : get(call);
  return deferred.clear(), grouped = false, status;
}
int ncclSend(const void* from, size_t count, int type, int peer, Comm* comm, void*) {
  if (!grouped || peer < 0 || peer >= comm->size) return INVALID_USAGE;
  __atomic_add_fetch(&bytes_sent, count * size_of(type), __ATOMIC_RELAXED);
  return put(from, count * size_of(type), peer, comm), SUCCESS;
}
int ncclRecv(void* to, size_t count, int type, int peer, Comm* comm, void*) {
  if (!grouped) return INVALID_USAGE;
  return deferred.push_back({to, count * size_of(type), peer, comm}), SUCCESS;
}
int ncclReduce(const void* from, void* to, size_t count, int type, int op, int root, Comm* comm, void*) {
  return reduce(from, to, count, type, op, root, comm);
}
int ncclAllReduce(const void* from, void* to, size_t count, int type, int op, Comm* comm, void*) {
  return reduce(from, to, count, type, op, -1, comm);
}
int ncclBroadcast(const void* from, void* to, size_t count, int type, int root, Comm* comm, void*) {
  for (int peer = 0; comm->rank == root && peer < comm->size; peer++) put(from, count * size_of(type), peer, comm);
  return get({to, count * size_of(type), root, comm});
}

// CuPy links against these too.
#define UNUSED(name) int nccl##name() { return INVALID_USAGE; }
UNUSED(AllGather) UNUSED(Bcast) UNUSED(CommCount) UNUSED(CommCuDevice) UNUSED(CommDestroy)
UNUSED(CommInitAll) UNUSED(CommSplit) UNUSED(CommUserRank) UNUSED(ReduceScatter)
}
