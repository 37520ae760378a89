// What Python has prepared for native calls to find by a key. An entry stays for good.
#pragma once

#include <algorithm>
#include <map>
#include <mutex>
#include <stdexcept>

#include "machine_code.hpp"

namespace turbompc {

template <class Entry>
class Registry {
 public:
  static void add(const CodeKey& key, Entry entry) {
    const std::lock_guard lock(instance().mutex_);
    instance().entries_.emplace(key, std::move(entry));
  }

  static const Entry& find(const std::int32_t* words) {
    CodeKey key;
    std::copy_n(words, kKeyWords, key.begin());
    const std::lock_guard lock(instance().mutex_);
    const auto found = instance().entries_.find(key);
    if (found == instance().entries_.end()) {
      throw std::invalid_argument(
          "this program's machine code is not loaded: lower the solve in this process, and do not "
          "load it as a serialised executable");
    }
    return found->second;
  }

 private:
  // Never destroyed: a call may still be running when the process ends.
  static Registry& instance() {
    static Registry* const registry = new Registry;
    return *registry;
  }

  std::mutex mutex_;
  std::map<CodeKey, Entry> entries_;
};

}  // namespace turbompc
