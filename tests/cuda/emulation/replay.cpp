// Calls the CUDA handlers with no Python and no XLA around them, as the sanitisers need.
//
// Standard input holds calls as emulator.py writes them. Their results go to standard output.
#include <cstdio>
#include <deque>
#include <map>
#include <vector>

#include "emulation.hpp"

using emulation::fail;

namespace {

std::string read_bytes() {
  std::int64_t size = 0;
  if (std::fread(&size, sizeof(size), 1, stdin) != 1) return "";
  std::string bytes(size, '\0');
  if (std::fread(bytes.data(), 1, size, stdin) != bytes.size()) fail("the input ends early");
  return bytes;
}

// Exactly as large as its contents, so that AddressSanitizer sees an overrun.
template <class T>
std::vector<T> read_array() {
  const std::string bytes = read_bytes();
  const T* first = reinterpret_cast<const T*>(bytes.data());
  return {first, first + bytes.size() / sizeof(T)};
}

XLA_FFI_DataType read_type() {
  const std::string name = read_bytes();
  if (name == "float64") return XLA_FFI_DataType_F64;
  if (name == "uint8") return XLA_FFI_DataType_U8;
  return name == "int32" ? XLA_FFI_DataType_S32 : XLA_FFI_DataType_S64;
}

struct Array {
  XLA_FFI_DataType type = read_type();
  std::vector<std::int64_t> shape = read_array<std::int64_t>();
  std::vector<char> data = read_array<char>();
  XLA_FFI_Buffer buffer{XLA_FFI_Buffer_STRUCT_SIZE, nullptr,     type, data.data(),
                        std::int64_t(shape.size()), shape.data()};
  void* pointer() { return &buffer; }
};

struct Attribute {
  std::string name = read_bytes();
  Array value;
  XLA_FFI_ByteSpan span{name.data(), name.size()};
  XLA_FFI_Scalar scalar{value.type, value.data.data()};
  XLA_FFI_ByteSpan text{value.data.data(), value.data.size()};
  bool is_text() const { return value.type == XLA_FFI_DataType_U8; }
  void* pointer() { return is_text() ? static_cast<void*>(&text) : &scalar; }
};

template <class Item, class Kind>
struct List {
  std::deque<Item> items;
  std::vector<void*> pointers;
  std::vector<Kind> kinds;
  std::int64_t size = std::stoi(read_bytes());

  explicit List(Kind kind) {
    kinds.assign(size, kind);
    for (int i = 0; i < size; ++i) pointers.push_back(items.emplace_back().pointer());
  }
};

}  // namespace

int main() {
  const std::map<std::string, XLA_FFI_Handler*> handlers = {
      {"turbompc_cuda_qp", turbompc_cuda_qp},
      {"turbompc_cuda_system", turbompc_cuda_system},
      {"turbompc_cuda_solve", turbompc_cuda_solve},
      {"turbompc_cudss_qp", turbompc_cudss_qp},
      {"turbompc_cudss_system", turbompc_cudss_system}};
  XLA_FFI_Api api{};
  api.XLA_FFI_Error_Create = [](XLA_FFI_Error_Create_Args* error) -> XLA_FFI_Error* {
    fail(error->message);
  };
  for (std::string target; !(target = read_bytes()).empty();) {
    List<Array, XLA_FFI_ArgType> in(XLA_FFI_ArgType_BUFFER);
    List<Array, XLA_FFI_RetType> out(XLA_FFI_RetType_BUFFER);
    List<Attribute, XLA_FFI_AttrType> attributes(XLA_FFI_AttrType_SCALAR);
    std::vector<XLA_FFI_ByteSpan*> names;
    for (Attribute& attribute : attributes.items) {
      if (attribute.is_text()) attributes.kinds[names.size()] = XLA_FFI_AttrType_STRING;
      names.push_back(&attribute.span);
    }
    XLA_FFI_CallFrame frame{};
    frame.struct_size = XLA_FFI_CallFrame_STRUCT_SIZE;
    frame.api = &api;
    frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
    frame.args = {XLA_FFI_Args_STRUCT_SIZE, nullptr, in.size, in.kinds.data(), in.pointers.data()};
    frame.rets = {XLA_FFI_Rets_STRUCT_SIZE, nullptr, out.size, out.kinds.data(),
                  out.pointers.data()};
    frame.attrs = {XLA_FFI_Attrs_STRUCT_SIZE, nullptr,      attributes.size,
                   attributes.kinds.data(),   names.data(), attributes.pointers.data()};
    emulation::call_handler(handlers.at(target), frame);
    for (const Array& array : out.items)
      std::fwrite(array.data.data(), 1, array.data.size(), stdout);
  }
}
